"""The sensor array through Micro-Manager, the ring buffer and the recorder."""

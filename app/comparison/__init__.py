"""Many plates side by side, with the plate as the replicate."""

"""What is measured on a track."""

"""What the live and review modes share: images, marks, background jobs. No Qt."""

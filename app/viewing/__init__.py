"""What the live and review modes share: pictures, marks, background jobs. No Qt."""

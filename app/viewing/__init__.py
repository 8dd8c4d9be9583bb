"""What the live and review modes share: scenes, images and marks. No Qt."""

"""Looking through recordings and results, and correcting them. No Qt."""

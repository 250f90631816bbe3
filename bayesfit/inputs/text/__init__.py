"""Text files: their encoding, their layout, and the tables or bare numbers that they hold."""

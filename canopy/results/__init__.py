"""An output folder: its files and columns, writing it in tiles, and reading it back."""

"""How far a map can be trusted, judged without reference trees."""

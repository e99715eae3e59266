"""What a network reads of a hedging problem."""

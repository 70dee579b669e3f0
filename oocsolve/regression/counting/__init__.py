"""Recognising the rows that a fit already holds, from a record that stays small however many there are."""

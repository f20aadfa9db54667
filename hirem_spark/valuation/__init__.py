"""Discounting, treaties and judgement."""

"""The trainer's models and their losses."""

"""AT, elegant and Tracy files, through pyAT. Only `loading.py` imports this, and only at need."""

"""AT, elegant, MAD-8 and Tracy files, through pyAT. `loading.py` imports this only at need."""

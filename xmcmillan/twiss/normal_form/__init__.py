"""The normal form: tunes against action, tori and driving terms."""

"""Our one private copy of a user's line, as `line.track` sees it and at rest."""

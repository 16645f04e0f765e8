libraries = set()

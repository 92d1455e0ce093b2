SCHEMES = []
DEFAULT = ""
SemilinearTableau = None

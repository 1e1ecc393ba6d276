import os

_E = dict(os.environ)
X = lambda k, d: float(_E.get(k, d))

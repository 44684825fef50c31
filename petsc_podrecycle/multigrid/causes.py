"""Why a path cannot run. Each is raised on all ranks, with the cause as its message."""


class NoFactor(Exception):
    """No factor is made, so multigrid runs."""


class Unusable(Exception):
    """The tuned cycle cannot take this matrix, so GAMG's own runs."""


class Unsymmetric(Exception):
    """The matrix is not symmetric as it stands."""


class Broken(Exception):
    """Nothing can take this matrix."""

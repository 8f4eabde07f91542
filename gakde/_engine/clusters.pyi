from gakde._typing import Floats, Indices

def moments(
    points: Floats, weights: Floats, labels: Indices, n_clusters: int
) -> tuple[Floats, Floats, Floats]: ...
def reassign(
    points: Floats, centers: Floats, neighbours: Indices, gaps: Floats, labels: Indices
) -> None: ...

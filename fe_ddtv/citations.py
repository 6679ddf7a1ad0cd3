"""The papers that docstrings name by author and year, and that ``-citations`` prints."""

from typing import NamedTuple

from .parallel.petsc import running_petsc


class _Article(NamedTuple):
    author: str
    title: str
    journal: str
    volume: int
    pages: str
    year: int

    def bibtex(self, key: str) -> str:
        fields = "".join(f"  {name} = {{{value}}},\n" for name, value in self._asdict().items())
        return f"@article{{{key},\n{fields}}}\n"


_ARTICLES = {
    "ChambollePock2011": _Article(
        author="Chambolle, Antonin and Pock, Thomas",
        title="A first-order primal-dual algorithm for convex problems with applications "
        "to imaging",
        journal="Journal of Mathematical Imaging and Vision",
        volume=40,
        pages="120--145",
        year=2011,
    ),
    "BeckTeboulle2009": _Article(
        author="Beck, Amir and Teboulle, Marc",
        title="A fast iterative shrinkage-thresholding algorithm for linear inverse problems",
        journal="SIAM Journal on Imaging Sciences",
        volume=2,
        pages="183--202",
        year=2009,
    ),
    "CombettesWajs2005": _Article(
        author="Combettes, Patrick L. and Wajs, Val{\\'e}rie R.",
        title="Signal recovery by proximal forward-backward splitting",
        journal="Multiscale Modeling and Simulation",
        volume=4,
        pages="1168--1200",
        year=2005,
    ),
    "LeePark2020": _Article(
        author="Lee, Chang-Ock and Park, Jongho",
        title="Recent advances in domain decomposition methods for total variation minimization",
        journal="Journal of the Korean Society for Industrial and Applied Mathematics",
        volume=24,
        pages="161--197",
        year=2020,
    ),
    "HintermuellerLanger2015": _Article(
        author=r"Hinterm{\"u}ller, Michael and Langer, Andreas",
        title="Non-overlapping domain decomposition methods for dual total variation based image "
        "denoising",
        journal="Journal of Scientific Computing",
        volume=62,
        pages="456--481",
        year=2015,
    ),
    "LeeLeeWooYun2016": _Article(
        author="Lee, Chang-Ock and Lee, Jong Ho and Woo, Hyenkyun and Yun, Sangwoon",
        title="Block decomposition methods for total variation by primal-dual stitching",
        journal="Journal of Scientific Computing",
        volume=68,
        pages="273--302",
        year=2016,
    ),
    "ChangTaiWangYang2015": _Article(
        author="Chang, Huibin and Tai, Xue-Cheng and Wang, Li-Lian and Yang, Danping",
        title="Convergence rate of overlapping domain decomposition methods for the "
        "{Rudin--Osher--Fatemi} model based on a dual formulation",
        journal="SIAM Journal on Imaging Sciences",
        volume=8,
        pages="564--591",
        year=2015,
    ),
    "XuTaiWang2010": _Article(
        author="Xu, Jing and Tai, Xue-Cheng and Wang, Li-Lian",
        title="A two-level domain decomposition method for image restoration",
        journal="Inverse Problems and Imaging",
        volume=4,
        pages="523--545",
        year=2010,
    ),
}

#: BibTeX entries, by the key that a method or a local solver gives as its `citation`.
PAPERS = {key: article.bibtex(key) for key, article in _ARTICLES.items()}


def cite(citation: str | None) -> None:
    """Register a key of `PAPERS`, or a BibTeX entry, with PETSc if that is running."""
    if citation and (PETSc := running_petsc()) is not None:
        PETSc.Sys.registerCitation(PAPERS.get(citation, citation))

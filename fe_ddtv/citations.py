"""The papers that docstrings name by author and year, and that ``-citations`` prints."""

from .parallel.petsc import running_petsc

#: BibTeX entries, by the key that a method or a local solver gives as its `citation`.
PAPERS = {
    key: f"@article{{{key},\n"
    + "".join(
        f"  {name} = {{{value}}},\n"
        for name, value in zip(
            ("author", "title", "journal", "volume", "pages", "year"), fields, strict=True
        )
    )
    + "}\n"
    for key, fields in {
        "ChambollePock2011": (
            "Chambolle, Antonin and Pock, Thomas",
            "A first-order primal-dual algorithm for convex problems with applications to imaging",
            "Journal of Mathematical Imaging and Vision",
            *(40, "120--145", 2011),
        ),
        "BeckTeboulle2009": (
            "Beck, Amir and Teboulle, Marc",
            "A fast iterative shrinkage-thresholding algorithm for linear inverse problems",
            "SIAM Journal on Imaging Sciences",
            *(2, "183--202", 2009),
        ),
        "CombettesWajs2005": (
            "Combettes, Patrick L. and Wajs, Val{\\'e}rie R.",
            "Signal recovery by proximal forward-backward splitting",
            "Multiscale Modeling and Simulation",
            *(4, "1168--1200", 2005),
        ),
        "LeePark2020": (
            "Lee, Chang-Ock and Park, Jongho",
            "Recent advances in domain decomposition methods for total variation minimization",
            "Journal of the Korean Society for Industrial and Applied Mathematics",
            *(24, "161--197", 2020),
        ),
        "HintermuellerLanger2015": (
            r"Hinterm{\"u}ller, Michael and Langer, Andreas",
            "Non-overlapping domain decomposition methods for dual total variation based image "
            "denoising",
            "Journal of Scientific Computing",
            *(62, "456--481", 2015),
        ),
        "LeeLeeWooYun2016": (
            "Lee, Chang-Ock and Lee, Jong Ho and Woo, Hyenkyun and Yun, Sangwoon",
            "Block decomposition methods for total variation by primal-dual stitching",
            "Journal of Scientific Computing",
            *(68, "273--302", 2016),
        ),
        "ChangTaiWangYang2015": (
            "Chang, Huibin and Tai, Xue-Cheng and Wang, Li-Lian and Yang, Danping",
            "Convergence rate of overlapping domain decomposition methods for the "
            "{Rudin--Osher--Fatemi} model based on a dual formulation",
            "SIAM Journal on Imaging Sciences",
            *(8, "564--591", 2015),
        ),
        "XuTaiWang2010": (
            "Xu, Jing and Tai, Xue-Cheng and Wang, Li-Lian",
            "A two-level domain decomposition method for image restoration",
            "Inverse Problems and Imaging",
            *(4, "523--545", 2010),
        ),
    }.items()
}


def cite(citation: str | None) -> None:
    """Register a key of `PAPERS`, or a BibTeX entry, with PETSc if that is running."""
    if citation and (PETSc := running_petsc()) is not None:
        PETSc.Sys.registerCitation(PAPERS.get(citation, citation))

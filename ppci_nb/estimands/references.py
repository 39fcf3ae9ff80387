"""The works that any methods section may cite. An estimand keeps the rest in its own file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reference:
    authors: tuple[str, ...]
    """Each as "Surname, Initials"."""
    year: int | str
    title: str
    source: str

    @property
    def surnames(self) -> str:
        first, *others = (author.partition(",")[0] for author in self.authors)
        return f"{first} et al." if len(others) > 1 else " and ".join([first, *others])

    def __str__(self) -> str:
        *others, last = self.authors
        authors = " and ".join(filter(None, [", ".join(others), last]))
        return f"{authors} ({self.year}). {self.title}. {self.source}."


class Citations:
    """Remembers what was cited, so that the list has that and nothing else."""

    def __init__(self) -> None:
        self._cited: set[Reference] = set()

    def __call__(self, *works: Reference) -> str:
        """In parentheses."""
        self._cited |= set(works)
        return f"({'; '.join(f'{work.surnames}, {work.year}' for work in works)})"

    def by_name(self, work: Reference) -> str:
        self._cited.add(work)
        return f"{work.surnames} ({work.year})"

    def listed(self) -> list[str]:
        return sorted(map(str, self._cited), key=str.casefold)


AUTOMATIC_DML = Reference(
    ("Chernozhukov, V.", "Newey, W. K.", "Singh, R."),
    2022,
    "Automatic debiased machine learning of causal and structural effects",
    "Econometrica, 90(3), 967–1027",
)
DML = Reference(
    (
        *("Chernozhukov, V.", "Chetverikov, D.", "Demirer, M.", "Duflo, E.", "Hansen, C."),
        *("Newey, W.", "Robins, J."),
    ),
    2018,
    "Double/debiased machine learning for treatment and structural parameters",
    "The Econometrics Journal, 21(1), C1–C68",
)
MODERATED = Reference(
    ("Smyth, G. K.",),
    2004,
    "Linear models and empirical Bayes methods for assessing differential expression in microarray "
    "experiments",
    "Statistical Applications in Genetics and Molecular Biology, 3(1), Article 3",
)
ZOU_DONNER = Reference(
    ("Zou, G. Y.", "Donner, A."),
    2008,
    "Construction of confidence limits about effect measures: A general approach",
    "Statistics in Medicine, 27(10), 1693–1702",
)
FIELLER = Reference(
    ("Fieller, E. C.",),
    1954,
    "Some problems in interval estimation",
    "Journal of the Royal Statistical Society, Series B, 16(2), 175–185",
)
NUMPYRO = Reference(
    ("Phan, D.", "Pradhan, N.", "Jankowiak, M."),
    2019,
    "Composable effects for flexible and accelerated probabilistic programming in NumPyro",
    "arXiv:1912.11554",
)
NUTS = Reference(
    ("Hoffman, M. D.", "Gelman, A."),
    2014,
    "The No-U-Turn sampler: Adaptively setting path lengths in Hamiltonian Monte Carlo",
    "Journal of Machine Learning Research, 15, 1593–1623",
)
ONE_STEP_POSTERIOR = Reference(
    ("Yiu, A.", "Fong, E.", "Holmes, C.", "Rousseau, J."),
    2025,
    "Semiparametric posterior corrections",
    "Journal of the Royal Statistical Society, Series B, 87(4), 1025–1054",
)
PPCI = Reference(
    ("Kato, M.",),
    2026,
    "Prediction-powered causal inference by automatic debiased machine learning and "
    "semi-supervised Riesz regression",
    "arXiv:2606.12892",
)
PPI = Reference(
    ("Angelopoulos, A. N.", "Bates, S.", "Fannjiang, C.", "Jordan, M. I.", "Zrnic, T."),
    "2023a",
    "Prediction-powered inference",
    "Science, 382(6671), 669–674",
)
PPI_TUNED = Reference(
    ("Angelopoulos, A. N.", "Duchi, J. C.", "Zrnic, T."),
    "2023b",
    "PPI++: Efficient prediction-powered inference",
    "arXiv:2311.01453",
)
SURROGATES = Reference(
    ("Kallus, N.", "Mao, X."),
    2025,
    "On the role of surrogates in the efficient estimation of treatment effects with limited "
    "outcome data",
    "Journal of the Royal Statistical Society, Series B, 87(2), 480–509",
)
TMLE = Reference(
    ("van der Laan, M. J.", "Rubin, D."),
    2006,
    "Targeted maximum likelihood learning",
    "The International Journal of Biostatistics, 2(1), Article 11",
)
KORN_GRAUBARD = Reference(
    ("Korn, E. L.", "Graubard, B. I."),
    1998,
    "Confidence intervals for proportions with small expected number of positive counts estimated "
    "from survey data",
    "Survey Methodology, 24(2), 193–201",
)

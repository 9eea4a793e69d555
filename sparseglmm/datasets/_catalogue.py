"""What each table holds, and who published it."""

from typing import NamedTuple


class Entry(NamedTuple):
    description: str
    source: str
    taken_from: str


_CHOWDHURY = (
    "Chowdhury (1998), Analysis of Generalised Mixed Models for Categorical Data, "
    "PhD thesis, Australian National University"
)
_HINDE = "Hinde and Demétrio (1998), Overdispersion: Models and Estimation, SINAPE short course"
_MATSIOULA = (
    "Matsioula, Random Effects Models for Binary Data, "
    "MSc thesis, Athens University of Economics and Business"
)
_TROTTIER = (
    "Trottier (1998), A Quasi-Score Marginal Approach in Generalized Linear Mixed Models, "
    "INRIA report RR-3522"
)

CATALOGUE = {
    "airline": Entry(
        "Fatal airline accidents and deaths worldwide, with passenger miles, 1976 to 1985.",
        "Hinde and Demétrio (1998), who name no earlier source",
        f"{_HINDE}, table 1.2",
    ),
    "birthweight": Entry(
        "29 mothers of low-weight babies, each with two controls of the same age. Exposures: "
        "smoking, earlier premature delivery (ptd), uterine irritability (ui) and low maternal "
        "weight (lwd).",
        "Hosmer and Lemeshow (1989), Applied Logistic Regression, Wiley",
        f"{_CHOWDHURY}, table A2",
    ),
    "calving": Entry(
        "Easy and difficult calvings for 4 sires under two environmental factors; "
        "a simplified extract.",
        "Foulley (1998), International Bull Evaluation Service 18, 3-11",
        f"{_TROTTIER}, table 1",
    ),
    "clinics": Entry(
        "Infections cured by an active cream (treated = 1) or a control cream in 8 clinics.",
        "Beitler and Landis (1985), Biometrics 41, 991-1000",
        f"{_MATSIOULA}, table 4.1",
    ),
    "dumping": Entry(
        "Duodenal ulcer patients by operation and severity of dumping "
        "(1 none, 2 slight, 3 moderate).",
        "Grizzle, Starmer and Koch (1969), Biometrics 25, 489-504",
        f"{_CHOWDHURY}, table 8.1",
    ),
    "endometrial": Entry(
        "63 cases of endometrial cancer in a retirement community near Los Angeles, "
        "each with four matched controls.",
        "Mack et al. (1976), New England Journal of Medicine 294, 1262-1267; "
        "Breslow and Day (1980), Statistical Methods in Cancer Research, volume 1",
        f"{_CHOWDHURY}, table A3",
    ),
    "fabric": Entry(
        "Faults in 32 rolls of fabric of different lengths.",
        "Hinde and Demétrio (1998), who name no earlier source",
        f"{_HINDE}, table 5.9",
    ),
    "fecundability": Entry(
        "Women at risk and women who conceived in each of 12 cycles, by smoking. The printed "
        "table lacks cycle 5 and has a wrong last row; these counts give the printed deviance.",
        "Weinberg and Gladen (1986), Biometrics",
        f"{_HINDE}, section 5.1.4",
    ),
    "hamsters": Entry(
        "Dead, malformed and normal fetuses in 70 hamster litters, by dose of zinc and cadmium.",
        "Hartsfield, Lee, Morel and Hilbelink (1992), Biochem. Med. Metab. Biol. 48, 159-173; "
        "Morel and Koehler (1995), Applied Statistics 44, 187-200",
        f"{_CHOWDHURY}, table 7.2",
    ),
    "housing": Entry(
        "Families in 20 neighbourhoods of Montevideo, Minnesota, by satisfaction with housing in "
        "the community and with their own home (1 unsatisfied, 2 satisfied, 3 very satisfied).",
        "Brier (1980), Biometrika 67, 591-596",
        f"{_CHOWDHURY}, table A1",
    ),
    "mental_health": Entry(
        "People by their parents' socio-economic status (A high to F low) and mental "
        "impairment (1 well to 4 impaired).",
        "Srole et al. (1978), Mental Health in Metropolis: Midtown Manhattan Study",
        f"{_CHOWDHURY}, table 8.5",
    ),
    "nhanes": Entry(
        "Adults aged 20 or over who were examined in the US National Health and Nutrition "
        "Examination Survey of 2011-2012, with its design.",
        "National Center for Health Statistics, NHANES 2011-2012 public-use files",
        "The table NHANESraw of the R package NHANES 2.1.0",
    ),
    "orobanche": Entry(
        "Germination of two kinds of Orobanche seed in bean or cucumber root extract, "
        "on 21 plates.",
        "Crowder (1978), Applied Statistics 27, 34-37",
        f"{_HINDE}, table 1.1",
    ),
    "plum": Entry(
        "Plum cuttings that rooted, by type of stock plant and pruning, in 5 randomised blocks.",
        "Ridout (1990), An example of overdispersed proportions, unpublished",
        f"{_HINDE}, table A.4",
    ),
    "pumps": Entry(
        "Failures of 10 pumps at a nuclear plant, with time in operation (thousands of hours).",
        "Gaver and O'Muircheartaigh (1987), Technometrics 29, 1-15",
        f"{_HINDE}, section 5.2.1",
    ),
    "rats": Entry(
        "Rat pups alive at 4 days (pups) and 21 days (survived) in 16 treated and 16 control "
        "litters.",
        "Weil (1970), Food Cosmet. Toxicol. 8, 177-182",
        f"{_HINDE}, table 5.6",
    ),
    "toxoplasmosis": Entry(
        "Positive tests for toxoplasmosis in 32 cities of El Salvador, with annual rainfall "
        "in metres.",
        "Efron (1986), Journal of the American Statistical Association 81, 709-721",
        f"{_MATSIOULA}, table 4.2",
    ),
    "trout": Entry(
        "Survival of trout eggs in boxes buried at 5 places in a stream and lifted at 4 times.",
        "Manly (1978), Biometrie-Praximetrie 18, 1-18",
        f"{_HINDE}, table 5.4",
    ),
}

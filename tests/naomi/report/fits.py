"""What the report's tests share."""

import elgm
import naomi
from naomi.outputs.record import describe_verdict
from naomi.outputs.summarise import summarise

AWKWARD_NAMES = [
    "</script><script>document.title='ran'</script>",
    "=1+1",
    "<img src=x onerror=\"document.title='ran'\"><!--",
    "{{ 6 * 7 }} &amp; ${1}",
    "Ségou",
]
AWKWARD_IDS = ["007", "1E5", "=2+2", "12-3", "90071992547409931"]
SPREADSHEET_NAMES = ["=SUM(1;2)", "<r>a & <b></r>", "Bell\x07 _x0041_", "https://example.invalid", "Ségou"]
T1, T2, T3, T4 = "CY2021Q4", "CY2024Q4", "CY2025Q4", "CY2027Q2"


def fit_report(inputs, options):
    tables = naomi.Prepare(**options).fit_transform(inputs)
    return summarise(elgm.EmpiricalBayes(naomi.SimplifiedModel(), random_state=0).fit(tables), 200), inputs.areas


def estimates(results, indicator, sex="both", age_group="Y015_049", quarter=T1):
    rows = results.indicators.query(
        "indicator == @indicator and sex == @sex and age_group == @age_group and calendar_quarter == @quarter"
    )
    return rows.astype({"area_id": str, "area_name": str}).set_index("area_id")


def judged_again(results, **changes):
    own_verdict = results.info["verdict"].removesuffix(f" {results.info['assessment']['headline']}.")
    info = results.info | {"verdict": own_verdict} | changes
    return info | describe_verdict(info, results.tables, results.fitted, info["national_totals"])

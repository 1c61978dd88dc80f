"""What a pickle, a spreadsheet and a report take away from the user's machine."""

import io
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import cube
from scipy import stats
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline

import pickfreeze as pf

pytestmark = pytest.mark.usefixtures("first_learner_only")
LABELS = [f"patient{i}" for i in range(64)]
TABLE = pd.DataFrame(np.random.default_rng(0).random((64, 2)), LABELS, ["u", "v"])
Y = TABLE["u"] + TABLE["v"]
SMALL = {"n_samples": 32, "random_state": 0}


@pytest.mark.parametrize(
    "fit",
    [
        lambda: pf.GivenDataSobol().fit(TABLE, Y),
        lambda: pf.SurrogateIndices().fit_data(TABLE, Y),
        lambda: pf.SurrogateIndices().fit_data(pf.Inputs(TABLE), TABLE, Y),
        lambda: pf.ValueOfInformation().fit_data(TABLE, {"go": Y, "stay": 1}),
        lambda: pf.SobolIndices(**SMALL).fit(TABLE, lambda x: x[:, 0]),
        lambda: pf.SobolIndices(**SMALL).fit(
            {"row": pf.Joint(TABLE), **cube(1)}, lambda x: x[:, 0]
        ),
        lambda: pf.PickFreezeVariance().fit_values(TABLE),
    ],
)
def test_a_pickle_holds_no_row_labels(fit):
    assert b"patient" not in pickle.dumps(fit())


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_text_stays_text_in_every_table(engine):
    inputs = pf.Inputs({"=a": stats.uniform(), "b": pf.Categorical(["=1", "=2"])}, as_frame=True)

    def func(x):
        return {"=y": x["=a"], "=z": (x["b"] == "=1") * 1.0}

    result = pf.SobolIndices(second_order=True, **SMALL).fit(inputs, func).result_
    value = pf.ValueOfInformation(**SMALL).fit(inputs, func).result_
    names = "first_order second_order worst_case error_budget history runs main_effects control_r2"
    tables = [getattr(result, name) for name in names.split()]
    tables += [inputs.sample(3), inputs.describe(), result.summary(), result.aggregated()]
    tables += [result.first_order["estimate"], value.options, value.evppi, value.history]
    for table in tables:
        table.to_excel(buffer := io.BytesIO(), engine=engine)
        cells = [cell for row in openpyxl.load_workbook(buffer).active for cell in row]
        kinds = {cell.data_type for cell in cells if str(cell.value).startswith("=")}
        assert kinds == {"s"}, table


def test_the_call_in_a_report_repeats_the_study():
    control = make_pipeline(RidgeCV(alphas=np.arange(1, 1100) / 7))
    groups = {"all but one": ["x2", "x3"]}
    study = pf.SobolIndices(control=control, groups=groups, n_samples=8, random_state=0)
    call = study.fit(cube(3), lambda x: x.sum(axis=1)).result_._provenance.call
    again = eval(call, {**vars(pf), "Pipeline": type(control), "RidgeCV": RidgeCV})
    assert again.control[0].alphas == control[0].alphas.tolist() and again.groups == groups

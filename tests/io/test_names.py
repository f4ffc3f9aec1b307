"""Names in the styles of the known formats, with model-labelled meanings.

A blank variable is one that a profile must not use, and a blank height is one that the name does
not give.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxsl.io.meanings._column import NO_HEIGHT
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.towers._read import survey

NAMES = pd.read_csv(Path(__file__).parent / "samples" / "column_names.csv", keep_default_na=False)
LEFT_OUT = ["TdC_Avg", "FH2O", "spd_3m_ue", "dir_20m_d", "cvar_rot_uw"]
LEFT_OUT += ["Spd_10m_rsw03", "T_40m_tse09"]
TIMES = pd.date_range("2022-05-01", periods=4, freq="30min")
# Each format has the names of two anemometers and a thermometer, and what else tells it.
NEIGHBOURS = {
    "TOA5": "WS_2m WS_9m AirTC_2m",
    "AmeriFlux": "WS_1_1_1 WS_1_2_1 TA_1_1_1",
    "EddyPro": "qc_H used_records filename",
    "ISFS": "spd_2m_c spd_9m_c T_2m_c",
    "ARM": "wspd_2m wspd_9m temp_2m",
    "SMET": "VW@2 VW@9 TA@2",
    "NRG": "Ch1_Anem_2.00m_N_Avg_m/s Ch2_Anem_9.00m_N_Avg_m/s Ch13_Analog_2.00m_N_Avg_C",
}


def source_with(row, folder):
    columns = dict(zip(NEIGHBOURS[row.format].split(), (3.0, 4.0, 18.0), strict=True))
    frame = pd.DataFrame(np.outer(1 + np.arange(4) / 1e3, [*columns.values(), row.value]))
    frame.columns = [*columns, row.name]
    if row.format in ("ISFS", "ARM"):
        dataset = xr.Dataset.from_dataframe(frame.set_index(TIMES.rename("time")))
        dataset[row.name].attrs["units"] = row.unit
        offset = {"time_offset": ("time", np.arange(4))} if row.format == "ARM" else {}
        return dataset.assign(base_time=0, **offset)
    time = "TIMESTAMP_END" if row.format == "AmeriFlux" else "timestamp"
    names = ",".join([time, *frame])
    head = {"TOA5": f'"TOA5","mast"\n{names}', "SMET": f"fields = {names}\n[DATA]"}
    units = f"TS,m/s,m/s,degC,{row.unit}\n" if row.format in ("TOA5", "EddyPro") else ""
    path = folder / "tower.dat"
    records = frame.set_index(TIMES).to_csv(header=False)
    path.write_text(f"{head.get(row.format, names)}\n{units}{records}")
    return path


def outcome(row, folder):
    columns = survey(source_with(row, folder), "tower", SiteKeys()).columns
    column = next(column for column in columns if column.name == row.name)
    if column.ignored not in ("", NO_HEIGHT):
        return "left out" if row.variable else "right"
    height = float(row.height) if row.height else None
    return "right" if (column.variable, column.height) == (row.variable, height) else "misread"


@pytest.mark.long
def test_no_name_is_misread(tmp_path):
    outcomes = pd.Series({row.name: outcome(row, tmp_path) for row in NAMES.itertuples()})
    assert len(outcomes) == 200
    assert list(outcomes[outcomes == "misread"].index) == []
    assert list(outcomes[outcomes == "left out"].index) == LEFT_OUT

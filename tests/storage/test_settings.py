from dataclasses import MISSING, fields

import pytest

from optimization.market.procurement import Tariff
from optimization.market.terms import Charges
from storage.errors import InputError
from storage.settings.tariff import ChargesSettings, TariffSettings
from storage.workspace import open_workspace
from tests.storage.builders import SITE, make_workspace

HOURLY = SITE.format(step=60)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (HOURLY.replace("latitude", "lattitude"), "line 2: site.lattitude is not a setting. Did you mean latitude?"),
        (HOURLY + "[market]\n[market]\n", "Move its settings under the table's first heading."),
        (HOURLY + "[markets]\nzone = 'NL'", "markets is not a setting. Did you mean market?"),
        (HOURLY + "[market]\nshort_premium = 3", "Did you mean short_premium_eur_per_mwh?"),
        (HOURLY + "short_premium_eur_per_mwh = 3", "It belongs under [market]."),
        (HOURLY + "[strategies.mine]\nbasse = 'idle'", "strategies.mine.basse is not a setting. Did you mean base?"),
        (HOURLY + "[[market.price_limits]]\nfirst_dai = 2026-01-01", "Did you mean first_day?"),
        (SITE.format(step=20), "line 5: site.step_minutes cannot be 20. It should be 15, 30 or 60."),
        (HOURLY.replace("52.5", "nan"), "site.latitude cannot be nan"),
        (HOURLY.replace("52.5", "52,5"), "line 2"),
        (HOURLY.replace("Europe/Berlin", "Berlin"), '"Berlin" is not a time zone'),
        (HOURLY.replace("Europe/Berlin", "Asia/Kolkata"), "Set step_minutes = 15"),
        (HOURLY + "[availability]\nprices_at = '11:00'", "Set a time after 12:00"),
        (HOURLY + "[availability]\nmeters_at = 6", 'such as "06:00"'),
        ("[market]\nzone = 'NL'", "the table [site] is missing"),
    ],
)
def test_a_bad_setting_gets_one_line_with_the_file_and_the_remedy(tmp_path, text, expected):
    make_workspace(tmp_path)
    (tmp_path / "flexbid.toml").write_text(text)
    with pytest.raises(InputError) as fault:
        open_workspace(tmp_path)
    assert "flexbid.toml" in str(fault.value)
    assert expected in str(fault.value)
    assert "\n" not in str(fault.value)


def test_a_folder_without_settings_is_told_how_to_become_a_workspace(tmp_path):
    with pytest.raises(InputError, match="flexbid init"):
        open_workspace(tmp_path)


def test_opening_a_workspace_writes_nothing(tmp_path):
    make_workspace(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["flexbid.toml", "portfolio"]


def test_the_keys_of_planning_take_their_bounds_from_the_strategies_options(tmp_path):
    make_workspace(tmp_path)
    (tmp_path / "flexbid.toml").write_text(HOURLY + "[planning.swarm]\nparticles = 3\n")
    with pytest.raises(InputError, match=r"planning\.swarm\.particles cannot be 3\. .* greater than or equal to 4"):
        open_workspace(tmp_path)


@pytest.mark.parametrize(("table", "model"), [(TariffSettings, Tariff), (ChargesSettings, Charges)])
def test_a_tariffs_defaults_are_the_same_in_the_settings_and_in_the_model(table, model):
    defaults = {field.name: field.default for field in fields(model) if field.default is not MISSING}
    shared = defaults.keys() & table.model_fields.keys()
    assert shared
    assert all(table.model_fields[name].default == defaults[name] for name in shared)

"""The words by which exports name things, in the languages of European and American utilities.

Every pattern but `POINT_ID` is matched against the `snake_case` form of a heading or a cell.
"""

import re
from enum import StrEnum

from storage.text import snake_case


def keywords(whole: str = "", parts: str = "") -> re.Pattern[str]:
    """Compile a pattern from two lists of regular expressions, each separated by spaces.

    Those in `whole` match only as whole words. Those in `parts` match anywhere, as "bezug" does in "netzbezug".
    """
    # (?<![^_]) and (?![^_]) are word boundaries in snake case: an underscore, or the edge of the text.
    patterns = [rf"(?<![^_])(?:{'|'.join(whole.split())})(?![^_])"] if whole else []
    return re.compile("|".join(patterns + parts.split()))


def mentions(text: str, *patterns: re.Pattern[str]) -> bool:
    """Return whether a heading or a cell matches any of the patterns."""
    words = snake_case(text)
    return any(pattern.search(words) for pattern in patterns)


# Time

START = keywords(
    "from von ab van vanaf fra fran od desde dal dalle de_la alkaen anfang", "start begin debut inicio inizio alku"
)
END = keywords(
    "end ends ending ende to until till til bis tot fin fim fine hasta do eind slut alle",
    "^end(?:t|d|z) ^eind ^slut loppu koniec",
)
HOUR = keywords("hour hours hr hh he stunde uur heure hora ora godzina hodina timme tunti")
TIME = keywords(
    "data day dag tag jour dia giorno dato tid mtu ts dt period periode periodo interval isp ptu quarto "
    "sp epoch unix utc yyyymmdd last_changed",
    "time date datum zeit tijd horodat fecha aika czas tidspunkt tidpunkt " + HOUR.pattern,
)
DATE_NOT_IN_ENGLISH = keywords("fecha datum dato giorno horodate paivamaara")
# When a value was published.
ISSUED = keywords("available_at issued issued_at issue_time published_at")
# When a record was created or exported, as in "Updated at". That is not the time of its reading.
RECORD_KEEPING = keywords(parts="creat updat modifi download export insert erstellt geandert publi")
TIMEZONE = keywords("tz utc_offset", "time_?zone zeitzone tijdzone fuseau")
DURATION = keywords("duree pas interval_length", "duration dauer duur resolution resoluutio")

# Rows and columns that hold no readings

# The label of a row of statistics, as in "Daily total" or "Max. power". SUM is the part that can check the readings.
SUMMARY = re.compile(
    r"(?:(?:grand|sub|daily)_?)?(?:totals?|totaal|totale|totalt|sum|summe|summa|suma|somme|gesamt|gesamtsumme|razem"
    r"|average|mean|mittelwert|min|max|minimum|maximum)(?:_[a-z_]*)?$"
)
SUM = re.compile(r"(?:grand_)?(?:totals?|totaal|totale|totalt|sum|summe|summa|suma|somme|gesamt|razem)$")
# The heading of a column of quality flags.
STATUS = keywords("flag estado etat metodo laatu qn", "status qualit kwaliteit kvalit validat estima obtain")
# A quality flag for a value that was not measured. L2 and L3 are Austrian codes, E and S those of NEM12.
ESTIMATED = keywords(
    "l2 l3 e s",
    "estimat estimad estime stimat substit ersatz geschat geschaet arvio beregn berakn anslaet interpol berechn "
    "errechn rechner provis vorlaufig szacow",
)
# A quality flag for a value that says nothing, and is mostly written as zero.
INVALID = keywords(
    "invalid invalide invalido invalida missing unavailable unusable faulty error erreur fehler fehlt fehlend "
    "no_data no_value not_valid not_available keine_daten kein_wert geen_data non_valid[eo] z30",
    "ungue?ltig unbrauchbar ongeldig ugyldig ogiltig virheellinen manquant mancante mangler manglende saknas puuttu "
    "ontbre gestoe?rt",
)
# The heading of a column that says yes or no to each row's value.
VALIDITY = re.compile(r"^(?:is_)?(?:valid|gue?ltig|geldig|valide)$")
NO = keywords("0 false no nein nee non")
YES = keywords("1 true yes ja oui si")
# Words in place of a number, as in "keine Daten".
NO_DATA = keywords(
    "no not missing kein keine geen ei ingen inga pas sin sem nessun brak fehlt offline error invalid",
    "manquant mangler saknas puuttu ontbre",
)
NOTHING_USED = keywords("geen_verbruik no_consumption pas_de_consommation aucune_consommation kein_verbrauch")
UNIT = re.compile(
    r"^(?:units?|uom|unit_of_measure(?:ment)?"
    r"|einheit|eenheid|unite|unidade?|unita|enhet|enhed|jednostka|\w+_unit)$"
)

# Meters

# Money, other media, electrical quantities besides active energy, and flows inside the home.
# OBIS codes appear in snake case: 1.8.0 as 1_8_0. Those from 3.x.x to 8.x.x are reactive energy.
NOT_ENERGY = keywords(
    "eur gbp usd chf dkk sek nok pln ct pence gas gaz m3 therms? ccf water volts? amps? hz co2 kva kvah soc "
    "max (?<!\\d_)min maximum minimum unit_rate charge temp factor pct r_plus q_plus [3-8]_(?:8|9|29)_\\d",
    "reacti reakti reatti blind induct indukt capaciti kapaziti kvar varh cost kosten cout price preis prijs prix "
    "precio voltage spannung tension temperat batter self_?consum eigenverbr direktverbr autocons forecast akku "
    "powerwall lampotila stromstarke frequen loisteho",
)
HOT_WATER = keywords("dhw ecs", "hot_?water warmwasser warm_?water eau_chaude")
# OBIS 2.x.x is export, which some headings write without the points, as in "kWh 281".
EXPORT = keywords(
    "a_minus 2_(?:5|8|9|29)_\\d whout ret_energy grid_return (?<=kwh_)28[0-2] "
    "received returned sold out to_grid feed_?in fed_in surplus "
    "myynti dodavka eae as_kwh",
    "export inject injec inyec einspeis eingespeist uberschuss ueberschuss terug vertid excedent immess oddan "
    "inmat innmat rucklief ruecklief ylijaama overskud overskot retour",
)
IMPORT = keywords(
    "a_plus 1_(?:5|8|9|29)_\\d whin grid_consumption (?<=kwh_)18[0-2] "
    "delivered purchased bought from_grid osto odber eas ae levering geleverd",
    "import offtake afname bezug bezogen soutir prelev pobr pobor uttag uttak withdraw",
)
# SMA's Metering.TotWhOut is the inverter's yield, although "WhOut" elsewhere means export.
INVERTER_YIELD = keywords("metering_tot_whout")
# "Ertrag" is yield, but "Übertrag" and "Vertrag" are not.
PV = keywords("pv yield opwek", "(?<!ub)(?<!ueb)(?<!v)ertrag solar solaire photovolt fotovolt zonne")
PRODUCTION = keywords(parts="produ[ckzt] generat generac erzeug tuotanto vyroba")
LOAD = keywords("load")
NET = keywords("net netto saldo")
CONSUMPTION = keywords(
    "use used demand", "consum consomm usage verbrauch verbruik forbru kulutus zu.?ycie spotreba fogyaszt poraba"
)
# A heading that announces values and gives no direction.
AMOUNT = keywords(
    "values? valeur valore? waarde volume volumen quantity amount menge mangde maengde maara reading power puissance",
    "wert energ leistung vermogen potenc wartosc",
)
# A register that holds a part of the total: one tariff period (T1, HT, "dal") or one phase (L1).
TARIFF_OR_PHASE = keywords(
    "t[1-6] f[1-3] p[1-6] l[1-3] ht nt hp hc [12]_(?:8|9|29)_[1-6] channel_[eb]\\d phase_?[1-3abc] "
    "(?<=wh_)[abc]$ ^[abc](?=_total) controlled_load (?<=kwh_)[12]8[12] "
    "day night dag nacht tag jour nuit peak offpeak shoulder "
    "dal piek normal normaal laag hoog low high pleines creuses vazio ponta cheias valle llano punta",
    "(?:electricity|delivered|returned)_?[12](?!\\d) tarie?f+_?[1-6] rate_?[1-6] hochtarif niedertarif",
)
PHASE = keywords("l[1-3] phase_?[1-3abc] (?<=wh_)[abc]$ ^[abc](?=_total)")
TOTAL = keywords("total totaal totale sum summe gesamt [12]_(?:8|9|29)_0")
# Cumulative meter readings.
COUNTER = keywords(
    "index counter odometer lifetime stand meter_readings? register_read(?:ing)? lectura leitura lettura",
    "cumul kumul za?e?hlerstand meterstand tellerstand matarstallning ma+lerstand",
)
ENERGY = keywords(parts="energ")
POWER = keywords("power moc teho effekt", "leistung vermogen puissance potenc potenza")
MOMENTARY = keywords("currently momentary instantaneous")
# The parts into which an energy community divides what a meter measured.
COMMUNITY_SHARE = keywords(parts="eigendeckung restnetzbezug restverbrauch restuberschuss gemeinschaft")
# A column with the grid operator's substitutes for missing readings.
SUBSTITUTE = keywords(parts="ersatzwert substitute")
OBIS = keywords(r"\d_(?:8|9|29)_\d")
REGISTER_CODE = keywords("obis data_stream")
# The heading of a column of metering points.
METERING_POINT = keywords(
    "ean mpan mprn cups prm pdl pod cpe nmi malo melo esiid gsrn ppe lclid entity_id statistic_id",
    "meter(?:ing)?_?point za?e?hlpunkt messpunkt (?:markt|mess)lokation ma+lepunkt mittauspiste kayttopaik "
    "anlaggnings_?id usage_point",
)
# The heading of a column of meter serial numbers.
METER_NUMBER = keywords("serial contador ^meter$ meter_(?:id|no|nr|number)", "za?e?hler_?(?:nummer|nr) meternummer")
ELECTRICITY = keywords("power el kwh wh", "ele[ck]tri strom stroom sahko")
OTHER_MEDIUM = keywords(
    "gas gaz m3 k?varh therms? ccf (?<!hot_)(?<!warm_)water wasser eau heat warmte warme vand varme",
    "erdgas aardgas fernwarme fjernvarme",
)
IDENTIFIER = keywords(
    "id no nr number nummer ean mpan mprn cups prm pod cpe serial account contador geoid unnamed tunnus stn"
)
# "Exported on" and "Generated by" describe the file, and not the direction of its energy.
ABOUT_FILE = re.compile("^export(?:ed|iert)?(?:$|_(?:date|time|on|at|by|am|from|of))|_export$|^generated|^produced")

# Prices

PRICE = keywords("eur rebap cena hinta mcp", "price preis prijs prix precio preco prezzo pris")
# The daily base and peak prices that stand beside hourly ones.
PRICE_BLOCK = keywords("base peak", "baseload peakload")
DAY_AHEAD = keywords("da", "day_?ahead spot")
# Other numbers in a price file: volumes, taxes, Nord Pool's system price, and neighbouring zones' mean.
NOT_PRICE = keywords("^sys$ mw gwh vat btw mwst tax anrainer neighbours neighbors", "intraday volum quantity")
OTHER_CURRENCY = keywords(
    "gbp usd chf dkk sek nok pln czk huf ron bgn aud cad nzd rsd uah hrk isk ore oere pence rappen kroner kronor "
    "(?:p|kr|zl|kc|ft|lei|rp|gr|try)_(?:per_)?[km]wh"
)
CURRENCY = keywords("currency wahrung devise valuta")
EURO = keywords("eur euros?")
# Publishers that state no currency, and only ever publish in euros.
PUBLISHES_IN_EUROS = keywords("tenne_?t elia omie")
CENT = keywords("c ct cts cents?")
AREA = keywords("geoname area zone bzn gebotszone map_code country", "price_?area bidding_?zone")
SEQUENCE = keywords("sequence")
# The imbalance price for a party that is short. LONG is the one for a party that is long.
SHORT = keywords("short shortage deficit minus negative negatifs? afnemen consume tekort buy take_from", "unterdeck")
LONG = keywords("long surplus excess plus positive positifs? invoeden feed overschot sell", "ue?berdeck")
IMBALANCE = keywords("rebap aep", "imbalance onbalans ausgleich ecart desvio")

# Weather

IRRADIANCE = keywords(
    "ghi ssrd ^g_h$ allsky_sfc_sw_dwn",
    "shortwave globale?_?(?:horizontal|rad|irrad|str) solar_?(?:rad|irrad) ^irradian ^radiation rayonnement",
)
# Any irradiance other than the global one on a horizontal plane.
NOT_GLOBAL_HORIZONTAL = keywords("dni dhi gti poa clear clearsky", "direct diffus tilt")
DIRECT = keywords("bhi", "direct direkt beam")
DIFFUSE = keywords("dhi", "diffus")
# Irradiance on a tilted or tracking plane, or for a clear sky.
NOT_HORIZONTAL = keywords("dni bni gti poa normal clear clearsky", "tilt")
STATION = keywords("stn lat lon latitude longitude eor", "station")
TEMPERATURE = keywords("temp t2m", "temperat")
# Temperatures other than the mean of the air.
NOT_AIR = keywords("dew soil apparent feels module cell min max")

# Metering points and registers

# Most countries' metering point ids: a country code and up to 31 more characters (AT0010000000000000001000004392227),
# or a number of 11 to 18 digits (a German market location, an EAN).
POINT_ID = re.compile(r"\b(?:[A-Z]{2}\d{3}[0-9A-Z]{9,28}|\d{11,18})\b")


class RegisterRole(StrEnum):
    """What a register measures, going by its name alone. A role that is certain equals the lake's column name."""

    IMPORT = "import_kwh"
    EXPORT = "export_kwh"
    LOAD = "load_kwh"
    PV = "pv_kwh"
    NET = "net_load_kwh"
    HOT_WATER = "hot_water_kwh"
    CONSUMPTION = "consumption"
    """Import or load, depending on the other registers."""
    PRODUCTION = "production"
    """Export or PV, depending on the other registers."""
    NOT_ENERGY = "other"
    UNKNOWN = ""
    """The only role that is false in a condition."""


# The first match wins: "solar export" is export, and "net consumption" is net.
_ROLE_PATTERNS = (
    (HOT_WATER, RegisterRole.HOT_WATER),
    (NOT_ENERGY, RegisterRole.NOT_ENERGY),
    (INVERTER_YIELD, RegisterRole.PV),
    (EXPORT, RegisterRole.EXPORT),
    (IMPORT, RegisterRole.IMPORT),
    (PV, RegisterRole.PV),
    (PRODUCTION, RegisterRole.PRODUCTION),
    (NET, RegisterRole.NET),
    (LOAD, RegisterRole.LOAD),
    (CONSUMPTION, RegisterRole.CONSUMPTION),
)
# Phrases that give no role, whatever their single words suggest: a "load profile" is not the home's load.
_NEUTRAL_PHRASES = ("load_profile", "load_curve", "courbe_de_charge", "energia_activa", "off_peak", "controlled_load")


def role_of(text: str) -> RegisterRole:
    """Return what the register or column of this name measures."""
    words = snake_case(text)
    for phrase in _NEUTRAL_PHRASES:
        words = words.replace(phrase, "")
    return next((role for pattern, role in _ROLE_PATTERNS if pattern.search(words)), RegisterRole.UNKNOWN)

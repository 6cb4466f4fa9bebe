"""The words by which exports name things, in the languages of Europe's and America's utilities.

Every pattern is matched against the `snake_case` form of a heading or a cell.
"""

import re

from storage.text import snake_case


def words(whole: str = "", parts: str = "") -> re.Pattern[str]:
    """Matches any of `whole` as a word of its own, or any of `parts` anywhere, as in a compound."""
    patterns = [rf"(?<![^_])(?:{'|'.join(whole.split())})(?![^_])"] if whole else []
    return re.compile("|".join(patterns + parts.split()))


def says(pattern: re.Pattern[str], text: str) -> bool:
    return bool(pattern.search(snake_case(text)))


# Time
START = words(
    "from von ab van vanaf fra fran od desde dal dalle de_la alkaen anfang", "start begin debut inicio inizio alku"
)
END = words(
    "end ends ending ende to until till til bis tot fin fim fine hasta do eind slut alle",
    "^end(?:t|d|z) ^eind ^slut loppu koniec",
)
HOUR = words("hour hours hr hh he stunde uur heure hora ora godzina hodina timme tunti")
TIME = words(
    "data day dag tag jour dia giorno dato tid mtu ts dt period periode periodo interval isp ptu quarto "
    "sp epoch unix utc yyyymmdd last_changed",
    "time date datum zeit tijd horodat fecha aika czas tidspunkt tidpunkt " + HOUR.pattern,
)
DATE_NOT_IN_ENGLISH = words("fecha datum dato giorno horodate paivamaara")
ISSUED = words("available_at issued issued_at issue_time published_at")
CLERICAL = words(parts="creat updat modifi download export insert erstellt geandert publi")
TIMEZONE = words("tz utc_offset", "time_?zone zeitzone tijdzone fuseau")
DURATION = words("duree pas interval_length", "duration dauer duur resolution resoluutio")

# Rows and columns that hold no readings
SUMMARY = re.compile(
    r"(?:(?:grand|sub|daily)_?)?(?:totals?|totaal|totale|totalt|sum|summe|summa|suma|somme|gesamt|gesamtsumme|razem"
    r"|average|mean|mittelwert|min|max|minimum|maximum)(?:_[a-z_]*)?$"
)
SUM = re.compile(r"(?:grand_)?(?:totals?|totaal|totale|totalt|sum|summe|summa|suma|somme|gesamt|razem)$")
STATUS = words("flag estado etat metodo laatu qn", "status qualit kwaliteit kvalit validat estima obtain")
ESTIMATED = words(
    "l2 l3 e s",
    "estimat estimad estime stimat substit ersatz geschat geschaet arvio beregn berakn anslaet interpol berechn "
    "errechn rechner provis vorlaufig szacow",
)
YES = words("1 true yes ja oui si")
NO_DATA = words(
    "no not missing kein keine geen ei ingen inga pas sin sem nessun brak fehlt offline error invalid",
    "manquant mangler saknas puuttu ontbre",
)
NOTHING_USED = words("geen_verbruik no_consumption pas_de_consommation aucune_consommation kein_verbrauch")
UNIT = re.compile(
    r"^(?:units?|uom|unit_of_measure(?:ment)?"
    r"|einheit|eenheid|unite|unidade?|unita|enhet|enhed|jednostka|\w+_unit)$"
)

# Meters
NOT_ENERGY = words(
    "eur gbp usd chf dkk sek nok pln ct pence gas gaz m3 therms? ccf water volts? amps? hz co2 kva kvah soc "
    "max (?<!\\d_)min maximum minimum unit_rate charge temp factor pct r_plus q_plus [3-8]_(?:8|9|29)_\\d",
    "reacti reakti reatti blind induct indukt capaciti kapaziti kvar varh cost kosten cout price preis prijs prix "
    "precio voltage spannung tension temperat batter self_?consum eigenverbr direktverbr autocons forecast akku "
    "powerwall lampotila stromstarke frequen loisteho",
)
HOT_WATER = words("dhw ecs", "hot_?water warmwasser warm_?water eau_chaude")
EXPORT = words(
    "a_minus 2_(?:5|8|9|29)_\\d whout ret_energy grid_return (?<=kwh_)28[0-2] "
    "received returned sold out to_grid feed_?in fed_in surplus "
    "myynti dodavka eae as_kwh",
    "export inject injec inyec einspeis eingespeist uberschuss ueberschuss terug vertid excedent immess oddan "
    "inmat innmat rucklief ruecklief ylijaama overskud overskot retour",
)
IMPORT = words(
    "a_plus 1_(?:5|8|9|29)_\\d whin grid_consumption (?<=kwh_)18[0-2] "
    "delivered purchased bought from_grid osto odber eas ae levering geleverd",
    "import offtake afname bezug bezogen soutir prelev pobr pobor uttag uttak withdraw",
)
INVERTER_YIELD = words("metering_tot_whout")
PV = words("pv yield opwek", "(?<!ub)(?<!ueb)(?<!v)ertrag solar solaire photovolt fotovolt zonne")
PRODUCTION = words(parts="produ[ckzt] generat generac erzeug tuotanto vyroba")
LOAD = words("load")
NET = words("net netto saldo")
CONSUMPTION = words(
    "use used demand", "consum consomm usage verbrauch verbruik forbru kulutus zu.?ycie spotreba fogyaszt poraba"
)
AMOUNT = words(
    "values? valeur valore? waarde volume volumen quantity amount menge mangde maengde maara reading power puissance",
    "wert energ leistung vermogen potenc wartosc",
)
TARIFF = words(
    "t[1-6] f[1-3] p[1-6] l[1-3] ht nt hp hc [12]_(?:8|9|29)_[1-6] channel_[eb]\\d phase_?[1-3abc] "
    "(?<=wh_)[abc]$ ^[abc](?=_total) controlled_load (?<=kwh_)[12]8[12] "
    "day night dag nacht tag jour nuit peak offpeak shoulder "
    "dal piek normal normaal laag hoog low high pleines creuses vazio ponta cheias valle llano punta",
    "(?:electricity|delivered|returned)_?[12](?!\\d) tarie?f+_?[1-6] rate_?[1-6] hochtarif niedertarif",
)
PHASE = words("l[1-3] phase_?[1-3abc] (?<=wh_)[abc]$ ^[abc](?=_total)")
TOTAL = words("total totaal totale sum summe gesamt [12]_(?:8|9|29)_0")
COUNTER = words(
    "index counter odometer lifetime stand meter_readings? register_read(?:ing)? lectura leitura lettura",
    "cumul kumul za?e?hlerstand meterstand tellerstand matarstallning ma+lerstand",
)
MOMENTARY = words("currently momentary instantaneous")
# Parts of what a meter measured, as an energy community shares it out.
SHARE = words(parts="eigendeckung restnetzbezug restverbrauch restuberschuss gemeinschaft")
SUBSTITUTE = words(parts="ersatzwert substitute")
OBIS = words(r"\d_(?:8|9|29)_\d")
REGISTER_CODE = words("obis data_stream")
POINT = words(
    "ean mpan mprn cups prm pdl pod cpe nmi malo melo esiid gsrn ppe lclid entity_id statistic_id",
    "meter(?:ing)?_?point za?e?hlpunkt messpunkt (?:markt|mess)lokation ma+lepunkt mittauspiste kayttopaik "
    "anlaggnings_?id usage_point",
)
METER = words("serial contador ^meter$ meter_(?:id|no|nr|number)", "za?e?hler_?(?:nummer|nr) meternummer")
ELECTRICITY = words("power el kwh wh", "ele[ck]tri strom stroom sahko")
OTHER_MEDIUM = words(
    "gas gaz m3 k?varh therms? ccf (?<!hot_)(?<!warm_)water wasser eau heat warmte warme vand varme",
    "erdgas aardgas fernwarme fjernvarme",
)
IDENTIFIER = words(
    "id no nr number nummer ean mpan mprn cups prm pod cpe serial account contador geoid unnamed tunnus stn"
)
ABOUT_FILE = re.compile("^export(?:ed|iert)?(?:$|_(?:date|time|on|at|by|am|from|of))|_export$|^generated|^produced")

# Prices
PRICE = words("eur rebap cena hinta mcp", "price preis prijs prix precio preco prezzo pris")
BLOCK = words("base peak", "baseload peakload")
DAY_AHEAD = words("da", "day_?ahead spot")
NOT_PRICE = words("^sys$ mw gwh vat btw mwst tax anrainer neighbours neighbors", "intraday volum quantity")
OTHER_CURRENCY = words(
    "gbp usd chf dkk sek nok pln czk huf ron bgn aud cad nzd rsd uah hrk isk ore oere pence rappen kroner kronor "
    "(?:p|kr|zl|kc|ft|lei|rp|gr|try)_(?:per_)?[km]wh"
)
CURRENCY = words("currency wahrung devise valuta")
EURO = words("eur euros?")
CENT = words("c ct cts cents?")
AREA = words("geoname area zone bzn gebotszone map_code country", "price_?area bidding_?zone")
SEQUENCE = words("sequence")
SHORT = words("short shortage deficit minus negative negatifs? afnemen consume tekort buy", "unterdeck")
LONG = words("long surplus excess plus positive positifs? invoeden feed overschot sell", "ue?berdeck")
IMBALANCE = words("rebap aep", "imbalance onbalans ausgleich ecart desvio")

# Weather
IRRADIANCE = words(
    "ghi ssrd ^g_h$ allsky_sfc_sw_dwn",
    "shortwave globale?_?(?:horizontal|rad|irrad|str) solar_?(?:rad|irrad) ^irradian ^radiation rayonnement",
)
NOT_HORIZONTAL = words("dni dhi gti poa clear clearsky", "direct diffus tilt")
DIRECT = words("bhi", "direct direkt beam")
DIFFUSE = words("dhi", "diffus")
NOT_LEVEL = words("dni bni gti poa normal clear clearsky", "tilt")
STATION = words("stn lat lon latitude longitude eor", "station")
TEMPERATURE = words("temp t2m", "temperat")
NOT_AIR = words("dew soil apparent feels module cell min max")

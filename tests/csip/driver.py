"""A client that stands where the proxy does, and holds every answer against the XSDs."""

from decimal import Decimal
from functools import cache
from importlib.resources import files

from lxml import etree
from py20305.security.identity import compute_sfdi

SECRET = "a secret of the proxy's"
PEN = 0xABCD
SEP, AUS = "urn:ieee:std:2030.5:ns", "https://csipaus.org/ns"
SCHEDULED, ACTIVE, CANCELLED, SUPERSEDED = 0, 1, 2, 4


@cache
def _schema(name):
    return etree.XMLSchema(etree.parse(str(files("py20305") / "schemas" / name)))


def validated(content):
    """The document without its namespaces, once the XSDs of both editions have passed it."""
    root = etree.fromstring(content)
    _schema("csipaus-core.xsd").assertValid(root)
    is_superseded = root.xpath("//*[local-name()='currentStatus'][.=4]")  # which 2023 drops
    if etree.QName(root).namespace == SEP and not is_superseded:
        # CSIP-AUS extends the 2018 edition, and the 2023 edition doesn't know its elements.
        plain = etree.fromstring(content)
        etree.strip_elements(plain, f"{{{AUS}}}*")
        _schema("sep2_schema_2023.xsd").assertValid(plain)
    for each in root.iter(etree.Element):
        each.tag = etree.QName(each).localname
    return root


def xml(tag, *children, **fields):
    """An element from markup and from fields. A dict is an element with fields of its own."""
    inner = [xml(k, **v) if isinstance(v, dict) else f"<{k}>{v}</{k}>" for k, v in fields.items()]
    return f"<{tag}>{''.join([*inner, *children])}</{tag}>"


def document(markup):
    return markup.replace(">", f' xmlns="{SEP}" xmlns:csipaus="{AUS}">', 1)


def power(value, multiplier=0):
    return {"multiplier": multiplier, "value": value}


def watts(control):
    """By the limit's name."""
    return {
        each.tag: int(each.findtext("value")) * 10 ** int(each.findtext("multiplier"))
        for each in control.find("DERControlBase")
        if each.tag.endswith("LimW")
    }


def limits_in(envelope):
    """The whole watts that a JSON envelope comes to, by the limit's name."""
    limits_kw = {}
    for side, at_meter, on_device in (("export", "Exp", "Gen"), ("import", "Imp", "Load")):
        limits_kw[at_meter] = max(envelope[f"site_{side}_kw"], 0)
        if envelope[f"site_{side}_kw"] < 0:
            limits_kw[on_device] = envelope[f"{side}_kw"]
    for cap, on_device in (("generation_kw", "Gen"), ("consumption_kw", "Load")):
        if envelope[cap] is not None:
            limits_kw[on_device] = min(envelope[cap], limits_kw.get(on_device, envelope[cap]))
    return {f"opMod{name}LimW": int(Decimal(str(kw)) * 1000) for name, kw in limits_kw.items()}


def number(element, path):
    return int(element.findtext(path))


def status_of(control):
    return number(control, "EventStatus/currentStatus")


class Holder:
    """Requests with one certificate. Each asserts its status."""

    def __init__(self, http, certificate):
        self.http, self.lfdi = http, certificate.lfdi
        self.headers = {
            "X-Forwarded-Client-Cert": certificate.escaped,
            "X-Proxy-Secret": SECRET,
            "Content-Type": "application/sep+xml",
        }

    def send(self, method, path, status, markup=None, **options):
        options = {"content": markup and document(markup), "headers": self.headers, **options}
        answer = self.http.request(method, path, **options)
        assert answer.status_code == status, answer.text
        if answer.content:
            assert answer.headers["content-type"] == "application/sep+xml"
            assert (validated(answer.content).tag == "Error") == (status >= 400)
        return answer

    def get(self, path, status=200, **query):
        return validated(self.send("GET", path, status, params=query).content)

    def device(self, lfdi=None):
        return f"/csip/edev/{lfdi or self.lfdi}"

    def listed(self, own_too=False):
        """An aggregator's own EndDevice has no limits, and so no link to any."""
        devices = self.get("/csip/edev", l=255)
        link = "lFDI" if own_too else "FunctionSetAssignmentsListLink"
        return [each.findtext("lFDI") for each in devices if each.find(link) is not None]

    def controls(self, lfdi=None):
        return list(self.get(f"{self.device(lfdi)}/derp/1/derc", l=255))

    def standing(self, lfdi=None):
        return [each for each in self.controls(lfdi) if status_of(each) in (SCHEDULED, ACTIVE)]

    def default(self, lfdi=None):
        return self.get(f"{self.device(lfdi)}/derp/1/dderc")

    def register(self, lfdi=None, status=201):
        lfdi = lfdi or self.lfdi
        body = xml("EndDevice", lFDI=lfdi.lower(), sFDI=compute_sfdi(lfdi), changedTime=0)
        return self.send("POST", "/csip/edev", status, body)

    def connect(self, point, lfdi=None, status=204):
        body = xml("csipaus:ConnectionPoint", **{"csipaus:connectionPointId": point})
        return self.send("PUT", f"{self.device(lfdi)}/cp", status, body)

    def respond(self, control, code, lfdi=None, status=201, tag="DERControlResponse"):
        subject = control.findtext("mRID")
        body = xml(tag, endDeviceLFDI=lfdi or self.lfdi, status=code, subject=subject)
        return self.send("POST", control.get("replyTo"), status, body)

    def rate(self, lfdi=None, status=204, kind=83, modes="00", limits="0F", **ratings):
        followed = {"csipaus:doeModesSupported": limits}
        body = xml("DERCapability", modesSupported=modes, **ratings, type=kind, **followed)
        return self.send("PUT", f"{self.device(lfdi)}/der/1/dercap", status, body)

    def set(self, lfdi=None, status=204, **settings):
        body = xml("DERSettings", setGradW=27, **settings, updatedTime=0)
        return self.send("PUT", f"{self.device(lfdi)}/der/1/derg", status, body)

    def mirror(self, *series, lfdi=None, roles="03", mrid="AA01", status=201):
        """Its address, if it is accepted."""
        fields = {"mRID": mrid, "roleFlags": roles, "serviceCategoryKind": 0, "status": 1}
        body = xml("MirrorUsagePoint", *series, **fields, deviceLFDI=lfdi or self.lfdi)
        return self.send("POST", "/csip/mup", status, body).headers.get("location")

    def read(self, mirror, *series, status=201):
        return self.send("POST", mirror, status, xml("MirrorMeterReadingList", *series))

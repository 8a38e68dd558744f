// A customer's volt-var curve, and what designs make of it.

import { legend, patchOf, points, strokeOf } from "../charts/plot.js";
import { planeChart } from "../charts/region.js";
import { get } from "../core/api.js";
import { h } from "../core/dom.js";
import { number } from "../core/format.js";
import { badge, card, facts, hint } from "./basics.js";

const BASES = {
  register: "The register",
  declaration: "A declaration",
  both: "The register and a declaration, which differ. The curve holds both",
};
const FLAT_END = 0.02; // of the nominal voltage, drawn beyond each end

/** A curve that no longer fits the network comes back as a `refusal`. */
export async function loadCurve(customerApi, at) {
  try {
    return await get(`${customerApi}/volt-var`, { at });
  } catch (error) {
    if (error.status !== 409) throw error;
    return { refusal: error.message };
  }
}

export function curveCard(curve, { volt_var_trusted: isMarked }) {
  if (curve.refusal)
    return card("Volt-var", null, h("p.notice.critical", null, `Not usable: ${curve.refusal}.`));
  if (!curve.points)
    return card("Volt-var", null, hint("It has no curve, so designs allow for no response."));
  const listed = curve.points.map(([v, kvar]) => [`At ${number(v)} V`, `${number(kvar, 2)} kvar`]);
  return card(
    "Volt-var",
    curve.trusted ? badge("ok", "Trusted") : badge(isMarked ? "warning" : "plain", "Not trusted"),
    curveChart(curve, listed.join("; ")),
    hint(meaning(curve, isMarked)),
    facts(["Given by", BASES[curve.basis]], ...listed),
  );
}

function meaning({ trusted, ports }, isMarked) {
  const anyPart = "allow for any part of the curve, on top of the envelope.";
  if (!trusted)
    return isMarked
      ? `The register trusts a curve, but what was declared contradicts it. So designs ${anyPart}`
      : `Designs ${anyPart}`;
  return ports === 1
    ? "Designs count on all of the curve whenever the inverter has flexible power."
    : `On several phases a curve is not counted on, so designs ${anyPart}`;
}

function curveChart({ points: knees, nominal_v, trusted }, label) {
  const [[firstV, firstKvar], [lastV, lastKvar]] = [knees[0], knees.at(-1)];
  const [lowV, highV] = [firstV - FLAT_END * nominal_v, lastV + FLAT_END * nominal_v];
  const line = [[lowV, firstKvar], ...knees, [highV, lastKvar]];
  const anyPart = [[lowV, 0], ...line, [highV, 0]];
  const axes = {
    label,
    xLabel: "Volts at its terminals",
    yLabel: "Q (kvar): injection above zero",
  };
  return [
    legend(["Curve", strokeOf("level")], !trusted && ["Any part of it", patchOf("any-part")]),
    planeChart({ ...axes, mostHeight: 250 }, anyPart, (x, y) => {
      const drawn = (corners) => ({ points: points(corners.map(([v, q]) => [x(v), y(q)])) });
      return [!trusted && h("polygon.any-part", drawn(anyPart)), h("polyline.level", drawn(line))];
    }),
  ];
}

// The page's scenarios, and which of them meet the reader's condition.
const data = JSON.parse(document.getElementById("data").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const flags = bytes(data.status);
const layers = data.variables.map((layer) => ({ ...layer, values: new Float32Array(bytes(layer.values).buffer) }));

function written(value, digits = 6) {
  if (typeof value === "string") return value;
  const rounded = Number(value.toPrecision(digits));
  return Math.abs(rounded) >= 1e4 && Math.abs(rounded) < 1e12 ? rounded.toLocaleString("en") : String(rounded);
}

function indexAlong(axis) {
  const stride = data.axes.slice(axis + 1).reduce((size, each) => size * each.values.length, 1);
  return (at) => Math.floor(at / stride) % data.axes[axis].values.length;
}

function lookUp(name) {
  const layer = layers.find((each) => each.name === name);
  if (layer) return (at) => (Number.isNaN(layer.values[at]) && name.startsWith("first_time_") ? 1e300 : layer.values[at]);
  const axis = data.axes.findIndex((each) => Object.hasOwn(each.parameters, name));
  const index = indexAlong(axis);
  if (axis >= 0) return (at) => data.axes[axis].parameters[name][index(at)];
  if (Object.hasOwn(data.fixed, name)) return () => data.fixed[name];
  throw new Error(`There is no ${name} in this page. It has ${layers.map((each) => each.name).join(", ")}, and the parameters.`);
}

// Where an answer rests on a peak that is low, or early, only because the run ends before it.
function doubts(source, condition) {
  const found = Object.entries(data.rising).flatMap(([peak, { of, bits }]) => {
    const marks = bytes(bits);
    const raised = (value) => (at) => (marks[at >> 3] & (128 >> (at & 7)) ? 1e300 : value(at));
    const later = parseCondition(source, (name) => (name === peak ? raised(lookUp(name)) : lookUp(name)));
    const count = flags.filter((flag, at) => !flag && condition(at) + later(at) === 1).length;
    return count ? [` ${of} is still rising at the end in ${written(count)} scenarios, whose answer may yet change.`] : [];
  });
  return [...new Set(found)].join("");
}

function shareOf(count, size) {
  return `${written(count, 9)} of ${written(size, 9)} scenarios (${((100 * count) / size).toFixed(1)}%)`;
}

function listCases(meets) {
  const table = document.getElementById("cases");
  const axis = data.axes.findIndex((each) => each.isCases);
  table.replaceChildren();
  if (!meets || axis < 0) return;
  const [names, caseOf] = [data.axes[axis].values, indexAlong(axis)];
  const [met, flagged, size] = [names.map(() => 0), names.map(() => 0), flags.length / names.length];
  meets.forEach((isMet, at) => {
    met[caseOf(at)] += isMet;
    flagged[caseOf(at)] += flags[at] !== 0;
  });
  names.forEach((name, k) => {
    const verdict = flagged[k] ? "flagged" : met[k] ? "met" : "not met";
    const share = shareOf(met[k], size) + (flagged[k] ? `; ${written(flagged[k])} are flagged` : "");
    const row = table.insertRow();
    row.insertCell().textContent = name;
    row.insertCell().textContent = size === 1 ? verdict : share;
  });
}

let meets = null;
function filter() {
  const [source, share] = ["where", "share"].map((id) => document.getElementById(id));
  try {
    const condition = source.value.trim() ? parseCondition(source.value, lookUp) : null;
    meets = condition && Array.from(flags, (flag, at) => !flag && condition(at) === 1);
    share.textContent = meets ? `Met in ${shareOf(meets.filter(Boolean).length, flags.length)}.` : "";
    if (meets) share.textContent += (data.mapped ? " The rest are pale." : "") + doubts(source.value, condition);
  } catch (error) {
    meets = null;
    share.textContent = error.message;
  }
  listCases(meets);
}

document.getElementById("where").addEventListener("input", filter);
filter();

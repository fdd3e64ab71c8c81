"use strict";
// A condition as a function of a cell. `lookUp` gives such a function for a name. No text is ever run as code.
function parseCondition(source, lookUp) {
  const tokens = source.match(/(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[\p{L}_][\p{L}\p{N}_]*(?:\[[^\]]*\])?|[<>=!]=|\*\*|\S/giu) ?? [];
  const taken = (...choices) => (choices.includes(tokens[0]) ? tokens.shift() : null);
  // NaN stands for no answer, and passes through every operation.
  const known = (test) => (a, b) => (Number.isNaN(a + b) ? NaN : Number(test(a, b)));
  const operations = {
    or: known((a, b) => a !== 0 || b !== 0),
    and: known((a, b) => a !== 0 && b !== 0),
    "<": known((a, b) => a < b),
    "<=": known((a, b) => a <= b),
    ">": known((a, b) => a > b),
    ">=": known((a, b) => a >= b),
    "==": known((a, b) => a === b),
    "!=": known((a, b) => a !== b),
    "+": (a, b) => a + b,
    "-": (a, b) => a - b,
    "*": (a, b) => a * b,
    "/": (a, b) => a / b,
  };
  const joined = (sign, left, right) => (cell) => operations[sign](left(cell), right(cell));
  const chain = (part, ...signs) => () => {
    let left = part();
    for (let sign; (sign = taken(...signs)); ) left = joined(sign, left, part());
    return left;
  };

  function atom() {
    const token = tokens.shift();
    if (token === undefined) throw new Error("The condition is not complete.");
    if (/^[\d.]/.test(token)) return () => Number(token);
    if (token !== "(") return lookUp(token.replace(/["']/g, ""));
    const inner = either();
    if (!taken(")")) throw new Error("A bracket is not closed.");
    return inner;
  }
  function power() {
    if (taken("-")) return joined("-", () => 0, power());
    const base = atom();
    const exponent = taken("^", "**") && power();
    return exponent ? (cell) => base(cell) ** exponent(cell) : base;
  }
  const sum = chain(chain(power, "*", "/"), "+", "-");
  function comparison() {
    if (taken("not")) return joined("==", comparison(), () => 0);
    let left = sum();
    let all = null;
    for (let sign; (sign = taken("<", "<=", ">", ">=", "==", "!=")); ) {
      const right = sum();
      all = all ? joined("and", all, joined(sign, left, right)) : joined(sign, left, right);
      left = right;
    }
    return all ?? left;
  }
  const either = chain(chain(comparison, "and"), "or");

  const condition = either();
  if (tokens.length) throw new Error(`The page's filter cannot read "${tokens[0]}" here.`);
  return condition;
}

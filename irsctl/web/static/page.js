// Asks for /state, and shows it. Text from the daemon only ever becomes a text node.

import { colour, drawDeltas, drawMinute, drawSurface, drawUsers, holdColour, stateColour } from "./charts.js";

const RECENT_S = 5;
const PATIENCE_MS = 4000;
const STAGES = {
  wait: "wait for a turn",
  encode_write: "write",
  wire_ack: "wire and latch",
  in_daemon: "in the daemon",
};
const NO_SERVER = "The daemon is gone or out of sight: the command that served this page does not answer.";
const ROUTINE_COUNTERS = ["opens", "latches", "read_backs"];

const byId = (id) => document.getElementById(id);
const number = (value, digits = 0) =>
  value?.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }) ?? "–";
const percent = (share, digits = 1) => (Number.isFinite(share) ? `${number(100 * share, digits)}%` : "–");
const count = (value, noun) => value && `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
const length = (span) => span.end_s - span.start_s;
const mean = (spans, of) => (spans.length ? sum(spans, (span) => of(span) * length(span)) / sum(spans, length) : null);

function make(tag, children = [], style = {}, className = "") {
  const element = document.createElement(tag);
  element.append(...children);
  Object.assign(element.style, style);
  element.className = className;
  return element;
}

function say(id, text, tone = "") {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).className = tone;
}

// Each row is [name, value, tone], or false to leave it out. A name with no value is a sentence.
function list(id, rows) {
  const entry = ([name, value = "", tone]) => [
    make("dt", [name], {}, value ? "" : tone),
    make("dd", [value], {}, tone),
  ];
  byId(id).replaceChildren(...rows.filter(Boolean).flatMap(entry));
}

function key(id, entries) {
  byId(id).replaceChildren(...entries.map(([name, background]) => make("span", [make("i", [], { background }), name])));
}

function showFigures({ decision, decisions_per_s, settings }, spans) {
  const live = spans.filter((span) => span.promised !== null);
  const recent = live.filter((span) => span.end_s >= live.at(-1).end_s - RECENT_S);
  const known = live.filter((span) => span.truth);
  const truth = (some, name) => sum(some, (span) => span.truth?.[name] ?? 0);
  const held = mean(recent, (span) => sum(Object.values(span.holds), (share) => share));
  const scored_s = truth(recent, "seconds");
  const promised = scored_s ? truth(recent, "promised") / scored_s : mean(recent, (span) => span.promised);
  const allowed = settings.mode === "outage" ? `; ${Number((100 * settings.outage).toPrecision(3))}% may` : "";
  const figures = [
    ["Promised secrecy", number(decision?.ssr === null ? null : promised, 1), "bit/s/Hz", "rate"],
    ...(scored_s
      ? [
          ["Secure goodput", number(truth(recent, "goodput") / scored_s, 1), "bit/s/Hz", "secret"],
          ["Promises broken", percent(truth(known, "broken") / truth(known, "promises")), `this minute${allowed}`],
          ["Wrong beams", percent(truth(known, "wrong_pattern") / truth(known, "seconds"), 2), "of this minute"],
        ]
      : []),
    ["On hold", percent(held ?? NaN), "of the time"],
    ["Decisions", number(decisions_per_s), "a second"],
  ];
  const tile = ([name, value, unit, tint = "text"]) =>
    make("div", [make("span", [name]), make("b", [value], { color: colour(tint) }), make("span", [unit])]);
  byId("figures").replaceChildren(...figures.map(tile));
}

function showSurface(board) {
  drawSurface(byId("surface"), board);
  const grid = `${Math.ceil(board.elements / board.columns)} × ${board.columns}, seen from the front`;
  say("surface-note", board.states ? grid : "the pattern is unknown", board.states ? "" : "bad");
  const shown = board.bits ? Math.min(2 ** board.bits, 4) : 0;
  const states = Array.from({ length: shown }, (_, i) => (i * 2 ** board.bits) / shown);
  key("states", states.map((state) => [`state ${state}`, stateColour(state, board.bits)]));
}

function showUsers({ decision, hold }, holding) {
  const series = decision ? [["Rate", colour("rate"), decision.rates]] : [];
  if (decision?.secrecy_rates) {
    const leaks = decision.rates.map((rate, user) => rate - decision.secrecy_rates[user]);
    series.push(["Secrecy rate", colour("secret"), decision.secrecy_rates], ["Eve's leak", colour("leak"), leaks]);
  }
  drawUsers(byId("users"), series);
  key("users-key", series);
  byId("users").classList.toggle("held", holding);
  const note = decision?.status === "ok" ? "as promised, in bit/s/Hz" : `${decision?.status}, in bit/s/Hz`;
  if (!decision) say("users-note", "no decision yet");
  else if (holding) say("users-note", `the last decision, now void (${hold.reason})`, "wary");
  else say("users-note", note, decision.status === "ok" ? "" : "wary");
}

function showMinute(spans, window_s) {
  const reasons = [...new Set(spans.flatMap((span) => Object.keys(span.holds)))].sort();
  drawMinute(byId("minute"), spans, window_s, reasons);
  const named = (reason) => (reason === "gone" ? "No daemon" : `Hold: ${reason}`);
  const share = (reason) => percent(mean(spans, (span) => span.holds[reason] ?? 0));
  key("minute-key", [
    ["Promised secrecy rate", colour("rate")],
    ...(spans.some((span) => span.truth) ? [["Secure goodput", colour("secret")]] : []),
    ...reasons.map((reason) => [`${named(reason)}, ${share(reason)}`, holdColour(reason)]),
  ]);
}

function showLatency(latency) {
  const longest = Math.max(1, ...Object.values(latency).map((stage) => stage.p50));
  const rows = Object.entries(latency).map(([stage, { p50, p99 }]) => {
    const bar = make("i", [], { width: `${(100 * Math.max(p50, 0)) / longest}%` });
    return make("tr", [STAGES[stage] ?? stage, bar, number(p50), number(p99)].map((cell) => make("td", [cell])));
  });
  const heading = make("tr", ["", "", "p50", "p99"].map((name) => make("th", [name])));
  byId("latency").replaceChildren(...(rows.length ? [heading, ...rows] : [make("tr", [make("td", ["Nothing is timed yet."])])]));
}

function showError({ settings, learning, sounded_deltas }, spans, window_s) {
  byId("deltas").hidden = !learning;
  if (learning) drawDeltas(byId("deltas"), spans, window_s);
  const allows = ["robust", "unknown-eve", "outage"].includes(settings.mode);
  const { delta, eve_delta } = sounded_deltas ?? learning ?? settings;
  const unsure = learning && !learning.settled;
  if (sounded_deltas) say("error-note", "after sounding");
  else if (learning) say("error-note", unsure ? "still learning" : "learnt", unsure ? "wary" : "good");
  else say("error-note", allows ? "as set" : "");
  list("error", [
    !allows && [`Mode ${settings.mode} trusts each estimate, so any error breaks its promises. Mode outage allows for error.`],
    allows && ["δ of the users", number(delta, 3), "users"],
    allows && ["δ of Eve", number(eve_delta ?? delta, 3), "eve"],
    settings.mode === "outage" && ["Outage allowed", percent(settings.outage, 2)],
    learning && ["Next estimate breaks", percent(learning.broken_share ?? NaN, 2)],
  ]);
}

function showBoard({ board, last_rejection }) {
  const faults = Object.entries(board.counters).filter(([name, times]) => times && !ROUTINE_COUNTERS.includes(name));
  say("board-note", board.problem ? "in trouble" : "healthy", board.problem ? "bad" : "good");
  list("board", [
    board.problem && [board.problem, "", "bad"],
    ["Kind", board.kind],
    board.port && ["Port", board.port, "path"],
    board.baud && ["Baud rate", number(board.baud)],
    board.firmware && ["Firmware", board.firmware],
    ["Latches", number(board.counters.latches ?? 0)],
    !faults.length && ["Faults", "none"],
    ...faults.map(([name, times]) => [name[0].toUpperCase() + name.slice(1).replaceAll("_", " "), number(times), "wary"]),
    last_rejection && [`Last refused: ${last_rejection}`, "", "wary"],
  ]);
}

function showSounding({ number: index, state, done, count: probes, problem, report }) {
  say("sounding-note", index ? state : "", { failed: "bad", done: "good" }[state]);
  Object.assign(byId("probes"), { hidden: !index, max: probes || 1, value: done });
  list("sounding", [
    index ? ["Number", number(index)] : ["There has been none. The command “irsctl sound” starts one."],
    index && ["Probes", `${number(done)} of ${number(probes)}`],
    report.reading && ["Reading", report.reading],
    report.misfit !== undefined && ["Misfit", percent(report.misfit)],
    (problem || report.diagnosis) && [problem || report.diagnosis, "", problem ? "bad" : "wary"],
  ]);
}

function showGone(state, explanation, className = "gone") {
  document.body.className = className;
  say("state", state, "bad");
  say("alert", `${explanation} This page keeps trying, and comes back by itself.`, "alert");
  byId("alert").hidden = false;
}

function show({ daemon, problem, spans, window_s }) {
  document.body.className = daemon ? "" : "gone"; // first, as a chart needs its room
  showMinute(spans, window_s);
  if (!daemon) {
    if (problem) showGone("No daemon", `The daemon is gone: ${problem}.`);
    return;
  }
  const { board, decision, hold, settings } = daemon;
  // A guard holds for moments at a time, and the page would flicker if it showed each.
  const holding = Boolean(hold) && !(hold.reason === "switching" && spans.at(-1)?.holds.switching < 0.95);
  byId("alert").hidden = !holding || hold.reason === "probing";
  if (holding) say("alert", `Nothing may be transmitted: ${hold.detail || hold.reason}.`, "alert wary");
  say("state", holding ? `Hold: ${hold.reason}` : "Beams in force", holding ? "wary" : "good");
  const setup = [
    `mode ${settings.mode}`,
    count(decision?.M, "antenna"),
    board.elements && `${count(board.elements, "element")} of ${count(board.bits, "bit")}`,
    count(decision?.K, "user"),
    decision?.F > 1 && count(decision.F, "subcarrier"),
    settings.guard_us && `guard of ${number(settings.guard_us)} µs`,
  ];
  say("setup", setup.filter(Boolean).join(" · "));
  showFigures(daemon, spans);
  showSurface(board);
  showUsers(daemon, holding);
  showLatency(daemon.latency_us);
  showError(daemon, spans, window_s);
  showBoard(daemon);
  showSounding(daemon.sounding);
}

async function refresh() {
  const state = await fetch("state", { signal: AbortSignal.timeout(PATIENCE_MS) })
    .then((reply) => reply.json())
    .catch(() => null);
  setTimeout(refresh, 1000 * Math.min(Math.max(state?.interval_s ?? 1, 0.2), 1));
  if (!state) showGone("No connection", NO_SERVER, "gone cut-off");
  else if (!document.hidden) show(state);
}

refresh();

// The pictures. Plotly reads markup in its labels, so it is given numbers and our own words only.

const HOLD_COLOURS = {
  switching: "#f0b44c",
  probing: "#9b7be0",
  stale: "#e2643f",
  "board-lost": "#c53434",
};
const OTHER_HOLD = "#8793a5";
// Round the circle of phases. One-bit states take the first and the third.
const STATE_COLOURS = [[48, 78, 156], [20, 163, 139], [244, 196, 98], [214, 92, 104]];
const LEAST_HOLD_SHOWN = 0.12; // of the strip's height, so that a brief hold can be seen
const OPTIONS = { displayModeBar: false, responsive: true };

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
export const holdColour = (reason) => (Object.hasOwn(HOLD_COLOURS, reason) ? HOLD_COLOURS[reason] : OTHER_HOLD);

export function stateColour(state, bits) {
  const turn = (state / 2 ** bits) * STATE_COLOURS.length;
  const from = STATE_COLOURS[Math.floor(turn)];
  const to = STATE_COLOURS[Math.ceil(turn) % STATE_COLOURS.length];
  return `rgb(${from.map((value, i) => value + (to[i] - value) * (turn % 1))})`;
}

export function drawSurface(canvas, { states, elements, columns, bits }) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  if (!elements) return;
  const rows = Math.ceil(elements / columns);
  const pitch = Math.min(canvas.width / columns, canvas.height / rows);
  const gap = pitch < 4 ? 0 : pitch * 0.1;
  const pen = canvas.getContext("2d");
  pen.translate((canvas.width - pitch * columns + gap) / 2, (canvas.height - pitch * rows + gap) / 2);
  const unknown = colour("line");
  for (let n = 0; n < elements; n++) {
    pen.fillStyle = states ? stateColour(states[n], bits) : unknown;
    pen.beginPath();
    pen.roundRect((n % columns) * pitch, Math.floor(n / columns) * pitch, pitch - gap, pitch - gap, 1.5 * gap);
    pen.fill();
  }
}

const axis = (more) => ({ fixedrange: true, gridcolor: colour("line"), zeroline: false, ticklabelstandoff: 4, ...more });

function plot(element, traces, layout) {
  const style = getComputedStyle(document.body);
  const shared = {
    margin: { l: 46, r: 16, t: 8, b: 26 },
    font: { family: style.fontFamily, size: 12, color: colour("quiet") },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    showlegend: false,
    hovermode: false,
  };
  Plotly.react(element, traces, { ...shared, ...layout }, OPTIONS);
}

// Each of `series` is [name, colour, a value for each user].
export function drawUsers(element, series) {
  const served = (series[0]?.[2] ?? []).map((rate) => rate > 0);
  const users = served.length;
  const roomy = element.clientWidth > 105 * users;
  const traces = series.map(([name, color, y]) => ({
    type: "bar",
    name,
    y,
    marker: { color, cornerradius: 3 },
    text: y.map((value, user) => (roomy && served[user] ? value.toFixed(1) : "")),
    textposition: "outside",
    cliponaxis: false,
  }));
  const most = Math.max(1, ...series.flatMap(([, , values]) => values));
  plot(element, traces, {
    bargap: 0.25,
    bargroupgap: 0.08,
    annotations: served.flatMap((isServed, x) =>
      roomy && !isServed ? { x, y: 0, yshift: 12, text: "not served", showarrow: false } : [],
    ),
    xaxis: axis({
      range: [-0.5, users - 0.5],
      visible: users > 0,
      showgrid: false,
      tickprefix: roomy ? "user " : "",
      dtick: Math.ceil(users / 12),
    }),
    yaxis: axis({ range: [0, Math.ceil(1.08 * most)] }),
  });
}

const middle = (span) => (span.start_s + span.end_s) / 2;

const line = (spans, of, tint, style = {}) => ({
  x: spans.map(middle),
  y: spans.map(of),
  mode: "lines",
  line: { color: colour(tint), width: 2, ...style },
});

export function drawDeltas(element, spans, window_s) {
  const traces = ["rate", "leak"].map((tint, side) => line(spans, (span) => span.deltas?.[side] ?? null, tint));
  plot(element, traces, {
    margin: { l: 38, r: 0, t: 8, b: 8 },
    xaxis: axis({ range: [-window_s, 0], visible: false }),
    yaxis: axis({ rangemode: "tozero", nticks: 3 }),
  });
}

export function drawMinute(element, spans, window_s, reasons) {
  const goodput = line(spans, ({ truth }) => truth && truth.goodput / truth.seconds, "secret", { width: 1 });
  const traces = [
    { ...goodput, fill: "tozeroy", fillcolor: `${colour("secret")}40` },
    line(spans, (span) => span.promised, "rate"),
    ...reasons.map((reason) => ({
      type: "bar",
      x: spans.map(middle),
      y: spans.map(({ holds }) => (holds[reason] ? Math.max(holds[reason], LEAST_HOLD_SHOWN) : 0)),
      width: spans.map((span) => span.end_s - span.start_s),
      marker: { color: holdColour(reason), line: { width: 0 } },
      yaxis: "y2",
    })),
  ];
  const most = Math.max(1, ...spans.map((span) => span.promised ?? 0));
  const ticks = [-1, -0.75, -0.5, -0.25].map((share) => share * window_s);
  plot(element, traces, {
    barmode: "stack",
    xaxis: axis({
      range: [-window_s, 0],
      anchor: "y2",
      tickvals: [...ticks, 0],
      ticktext: [...ticks.map((seconds) => `${-seconds} s ago`), "now"],
    }),
    yaxis: axis({ domain: [0.24, 1], range: [0, Math.ceil(1.15 * most)] }),
    yaxis2: axis({ domain: [0, 0.16], range: [0, 1], tickvals: [0.5], ticktext: ["holds"], showgrid: false }),
    shapes: [
      {
        type: "rect",
        xref: "paper",
        yref: "y2",
        x0: 0,
        x1: 1,
        y0: 0,
        y1: 1,
        layer: "below",
        fillcolor: colour("page"),
        line: { width: 0 },
      },
    ],
  });
}

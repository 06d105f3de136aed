"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const [slider, play, across, up, zoom] = ["time", "play", "across", "up", "zoom"].map((id) =>
  document.getElementById(id),
);
const dim = data.names.length;
const [MAP, RED, INK, FAINT, GREY] = ["#f58518", "#d7191c", "#30343a", "#e4e6ea", "#80858d"];

function unpack(text) {
  const bytes = new DataView(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  return Array.from({ length: bytes.byteLength / 2 }, (_, i) => bytes.getUint16(2 * i, true));
}

// Enough digits to tell apart values that are `step` apart, however far from zero they lie.
function show(value, step) {
  if (Math.abs(value) < step / 2) return "0";
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(step) + 1e-9) + 1;
  const rounded = Number(value.toPrecision(Math.min(15, Math.max(1, digits))));
  const extreme = Math.abs(rounded) < 1e-3 || (Math.abs(rounded) >= 1e5 && digits < 4);
  return (extreme ? rounded.toExponential() : String(rounded)).replace(/^-/, "−");
}

function ticks([low, high], room) {
  const rough = (high - low) / Math.max(2, room);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
  return values.map((value) => [value, show(value, step)]);
}

function limits(frame, axis) {
  const box = zoom.checked ? frame : data;
  return [box.low[axis], box.high[axis]];
}

function cleared(canvas) {
  const [width, height, sharp] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio];
  [canvas.width, canvas.height] = [width * sharp, height * sharp];
  const pen = canvas.getContext("2d");
  pen.scale(sharp, sharp);
  return { pen, width, height };
}

// Clears a canvas, draws its axes, and returns the pen with the maps from values to pixels.
function axes(canvas, xRange, yRange, xName, yName) {
  const { pen, width, height } = cleared(canvas);
  pen.font = "12px system-ui, sans-serif";
  const yTicks = yName ? ticks(yRange, height / 70) : [];
  const left = yName ? 30 + Math.max(...yTicks.map(([, text]) => pen.measureText(text).width)) : 12;
  const [right, top, bottom] = [width - 12, 8, height - (xName ? 40 : 22)];
  const x = (value) => left + ((value - xRange[0]) / (xRange[1] - xRange[0])) * (right - left);
  const y = (value) => bottom - ((value - yRange[0]) / (yRange[1] - yRange[0])) * (bottom - top);
  const line = (colour, x0, y0, x1, y1, dashes = []) => {
    pen.strokeStyle = colour;
    pen.setLineDash(dashes);
    pen.stroke(new Path2D(`M${x0} ${y0}L${x1} ${y1}`));
    pen.setLineDash([]);
  };
  pen.fillStyle = INK;
  pen.textAlign = "center";
  const widest = Math.max(...ticks(xRange, 6).map(([, text]) => pen.measureText(text).width));
  for (const [value, text] of ticks(xRange, (right - left) / Math.max(50, widest + 24))) {
    line(FAINT, x(value), top, x(value), bottom);
    pen.fillText(text, x(value), bottom + 16);
  }
  pen.textAlign = "right";
  for (const [value, text] of yTicks) {
    line(FAINT, left, y(value), right, y(value));
    pen.fillText(text, left - 6, y(value) + 4);
  }
  line(INK, left, bottom, right, bottom);
  pen.textAlign = "center";
  pen.font = "14px system-ui, sans-serif";
  if (xName) pen.fillText(xName, (left + right) / 2, height - 4);
  if (yName) {
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(yName, -(top + bottom) / 2, 13);
    pen.restore();
  }
  pen.clip(new Path2D(`M${left} 0H${right}V${bottom + 7}H${left}Z`));
  const walls = (xAxis, yAxis) => {
    for (const wall of data.walls[xAxis]) line(GREY, x(wall), top, x(wall), bottom, [5, 4]);
    for (const wall of data.walls[yAxis] ?? []) line(GREY, left, y(wall), right, y(wall), [5, 4]);
  };
  return { pen, x, y, walls };
}

function disc(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
}

// Rest points that fall on one spot of a projection share a label, and a stable one is drawn on top.
function drawMarks(pen, marks, place, radius, labelled) {
  const spots = new Map();
  for (const mark of [...marks].reverse()) {
    const [x, y] = place(mark.point);
    const hollow = mark.kind === "other";
    pen.fillStyle = RED;
    disc(pen, x, y, mark.kind === "continuum" ? radius / 2 : radius);
    pen.fillStyle = "white";
    if (hollow) disc(pen, x, y, radius - 2);
    const spot = [Math.round(x / 6) * 6, Math.round(y / 6) * 6].join();
    if (labelled && mark.label) spots.set(spot, [mark.label, ...(spots.get(spot) ?? [])]);
  }
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [RED, "white", 3];
  pen.font = "bold 12px system-ui, sans-serif";
  pen.textAlign = "left";
  for (const [spot, labels] of spots) {
    const [x, y] = spot.split(",").map(Number);
    const text = labels.slice(0, 2).join(", ") + (labels.length > 2 ? ", …" : "");
    pen.strokeText(text, x + 9, y - 7);
    pen.fillText(text, x + 9, y - 7);
  }
}

function rectangle(canvas, frame, i, j) {
  const { pen, x, y, walls } = axes(canvas, limits(frame, i), limits(frame, j), data.names[i], data.names[j]);
  walls(i, j);
  return { pen, place: (a, b) => [x(a), y(b)] };
}

// Two of a population's three shares fix the third, so they are drawn in a triangle of the pure actions.
function triangle(canvas, columns) {
  const { pen, width, height } = cleared(canvas);
  const side = Math.min(width - 80, (height - 60) / 0.866);
  const place = (a, b) => [(width + side * (b - a)) / 2, height / 2 + side * 0.866 * (a + b - 0.5)];
  const corners = [place(1, 0), place(0, 1), place(0, 0)];
  pen.strokeStyle = GREY;
  pen.stroke(new Path2D(`M${corners.join("L")}Z`));
  [pen.fillStyle, pen.textAlign, pen.font] = [INK, "center", "14px system-ui, sans-serif"];
  corners.forEach(([x, y], k) => pen.fillText(data.names[columns[k]], x, y + (k === 2 ? -18 : 22)));
  return { pen, place };
}

function drawPlane(canvas, frame) {
  const [i, j] = [Number(across?.value ?? 0), Number(up?.value ?? 1)];
  const three = data.triangles.find((columns) => i !== j && columns.includes(i) && columns.includes(j));
  const { pen, place } =
    three && !zoom.checked
      ? triangle(canvas, [i, j, three.find((k) => k !== i && k !== j)])
      : rectangle(canvas, frame, i, j);
  const dots = unpack(frame.dots);
  const value = (row, axis) => frame.low[axis] + (dots[row + axis] / 65535) * (frame.high[axis] - frame.low[axis]);
  pen.fillStyle = MAP + "90";
  for (let row = 0; row < dots.length; row += dim) disc(pen, ...place(value(row, i), value(row, j)), 2.1);
  drawMarks(pen, frame.marks, (point) => place(point[i], point[j]), 6, true);
}

function drawMarginal(canvas, frame, bins, axis, large) {
  const count = bins.length / dim;
  const heights = bins.slice(axis * count, (axis + 1) * count);
  const ceiling = 1.05 * Math.max(1, ...heights);
  const { pen, x, y, walls } = axes(canvas, limits(frame, axis), [0, ceiling], large && data.names[axis]);
  const edge = (k) => x(frame.low[axis] + (k / count) * (frame.high[axis] - frame.low[axis]));
  const steps = heights.map((height, k) => `V${y(height)}H${edge(k + 1)}`).join("");
  const outline = new Path2D(`M${edge(0)} ${y(0)}${steps}V${y(0)}`);
  [pen.fillStyle, pen.strokeStyle] = [MAP + "70", MAP];
  pen.fill(outline);
  pen.stroke(outline);
  walls(axis);
  drawMarks(pen, frame.marks, (point) => [x(point[axis]), y(0)], large ? 6 : 4, large);
}

function draw() {
  // Rest points that stand still are stored once.
  const frame = { ...data.frames[slider.value], marks: data.marks[slider.value] ?? data.marks[0] };
  const bins = unpack(frame.bins);
  const now = `t = ${Number(frame.t.toPrecision(6))}`;
  for (const label of document.querySelectorAll(".now")) label.textContent = now;
  slider.setAttribute("aria-valuetext", now);
  document.getElementById("escaped").textContent =
    frame.escaped > 0 ? `${(100 * frame.escaped).toFixed(2)}% of the mass has escaped and is not drawn.` : "";
  const law = document.getElementById("law");
  if (dim === 1) drawMarginal(law, frame, bins, 0, true);
  else drawPlane(law, frame);
  document.querySelectorAll(".marginal").forEach((figure, axis) => {
    drawMarginal(figure.querySelector("canvas"), frame, bins, axis, false);
    const step = (frame.high[axis] - frame.low[axis]) / 200;
    const [low, middle, high] = (frame.quantiles[axis] ?? []).map((value) => show(value, step));
    figure.querySelector("span").textContent = middle ? `median ${middle}; 90% in ${low} to ${high}` : "";
  });
}

let timer = null;

function pause() {
  clearInterval(timer);
  timer = null;
  play.textContent = "Play";
}

play.addEventListener("click", () => {
  if (timer !== null) return pause();
  if (slider.value === slider.max) slider.value = 0;
  play.textContent = "Pause";
  draw();
  timer = setInterval(() => {
    slider.stepUp();
    draw();
    if (slider.value === slider.max) pause();
  }, 140);
});
slider.addEventListener("input", pause);
for (const control of [slider, across, up, zoom]) control?.addEventListener("input", draw);
window.addEventListener("resize", draw);
draw();

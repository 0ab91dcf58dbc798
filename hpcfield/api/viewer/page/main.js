// The state of the page, and the panel beside the picture.
"use strict";

const USUAL_MAX_DIDT = 200; // A/µs at the slider's end, if the coil's file states no limit
const STALE_S = 3; // after which the page says how old a tracked pose is
const MEASURES = ["mean", "vector_mean", "normal"];

const element = (id) => document.getElementById(id);
const state = {
  scene: null,
  picture: null,
  frame: null, // the server's last answer, with the field at 1 A/µs
  isLost: false, // whether the tracker is followed and has no usable pose
  didt: 0,
  scaleTop: 0,
  picked: null, // the centre of the region that the user has picked
  wanted: null, // the newest request for a frame that has not been sent
  isAsking: false,
  report: null, // the tracker's last
  reportedAt: 0, // when that came, in ms
};

const isFollowing = () => Boolean(state.report) && element("follow").checked;
const shownFrame = () => (state.isLost ? null : state.frame);

function say(text) {
  element("message").textContent = text.charAt(0).toUpperCase() + text.slice(1);
}

// Frames

/** Ask for the frame of a pose. While an answer is awaited, only the newest request is kept. */
async function request(pose) {
  state.wanted = { picked_mm: state.wanted?.picked_mm, ...pose };
  if (state.isAsking) return;
  state.isAsking = true;
  document.body.setAttribute("aria-busy", "true");
  while (state.wanted) {
    const isPicking = Boolean(state.wanted.picked_mm);
    const asked = { ...state.wanted, picked_mm: state.wanted.picked_mm ?? state.picked };
    state.wanted = null;
    try {
      state.frame = await ask("frame", asked);
      state.picked = asked.picked_mm;
      if (state.isLost || !isFollowing()) say(""); // A tracker's poses would wipe each message at once.
      state.isLost = isFollowing() && !state.report.matrix_mm;
    } catch (error) {
      if (!isPicking) state.isLost = isFollowing();
      say(error.message);
    }
    show();
  }
  state.isAsking = false;
  document.body.setAttribute("aria-busy", "false");
}

function moveAlong(ray) {
  element("poses").selectedIndex = -1;
  request({ ray, angle_deg: state.frame.angle_deg });
}

function turnTo(degrees) {
  element("poses").selectedIndex = -1;
  request({ site_mm: state.frame.site_mm, angle_deg: degrees });
}

// Showing

/** Return a field at 1 A/µs as it is at the present intensity, with at least three digits. */
function fieldText(value) {
  if (value === null || value === undefined) return "–";
  const field = value * state.didt;
  return Math.abs(field) >= 10 ? field.toFixed(1) : field.toPrecision(3);
}

/** Put a number into an input, unless the user is typing there. */
function fill(id, value, decimals) {
  const input = element(id);
  if (input !== document.activeElement || input.type === "range") {
    input.value = Number(value.toFixed(decimals));
  }
}

function show() {
  const frame = shownFrame();
  if (frame?.peak && (element("follow-peak").checked || !state.scaleTop)) {
    state.scaleTop = Number((frame.peak * state.didt).toPrecision(2));
  }
  state.picture.show(frame, state.didt / (state.scaleTop || 1));
  showIntensity();
  showPose(frame);
  showRegions(frame);
  element("validity").textContent = warningAbout(frame);
  element("peak").textContent = fieldText(frame?.peak);
  element("save").disabled = !frame;
}

function showIntensity() {
  fill("didt", state.didt, 2);
  fill("didt-slider", state.didt, 0);
  if (state.scene.max_didt_a_per_us) {
    fill("percent", (100 * state.didt) / state.scene.max_didt_a_per_us, 1);
  }
  fill("scale", state.scaleTop, 4);
  element("legend-middle").textContent = state.scaleTop / 2;
  element("legend-top").textContent = `≥ ${state.scaleTop}`;
}

function showPose(frame) {
  const position = frame?.matrix_mm.slice(0, 3).map((row) => row[3].toFixed(1));
  element("position").textContent = position?.join(", ") ?? "–";
  element("gap").textContent = frame?.gap_mm.toFixed(1) ?? "–";
  for (const id of ["angle", "angle-slider"]) {
    if (frame) fill(id, frame.angle_deg, 1);
    element(id).disabled = isFollowing();
  }
}

function showRegions(frame) {
  const regions = state.frame?.regions ?? [];
  const table = element("regions");
  element("no-regions").hidden = regions.length > 0;
  element("with-regions").hidden = regions.length === 0;
  regions.forEach((region, row) => {
    const cells = (table.rows[row] ?? addRegionRow(table, region.name)).cells;
    MEASURES.forEach((measure, column) => {
      cells[1 + column].textContent = fieldText(frame?.regions[row][measure]);
    });
  });
}

function addRegionRow(table, name) {
  const row = table.insertRow();
  const choice = Object.assign(document.createElement("input"), { type: "radio", name: "region" });
  choice.checked = table.rows.length === 1 || Boolean(state.picked);
  const label = document.createElement("label");
  label.append(choice, name);
  row.insertCell().append(label);
  MEASURES.forEach((measure) => (row.insertCell().className = measure));
  return row;
}

function whyInvalid(frame) {
  const limits = state.scene.valid_region;
  if (frame.gap_mm < limits.least_gap_mm) {
    return `The windings are under ${limits.least_gap_mm} mm from the scalp; --hair-mm keeps them further off.`;
  }
  if (frame.gap_mm > limits.greatest_gap_mm) {
    return `The coil is over ${limits.greatest_gap_mm} mm from the scalp.`;
  }
  return `The coil is too low on the head, or tilted by over ${limits.greatest_tilt_deg.toFixed(0)}°.`;
}

function warningAbout(frame) {
  if (!frame) return state.isLost ? "There is no field, because the tracker gives no usable pose." : "";
  if (frame.gap_mm < 0) return "The windings reach into the head, so this field is wrong.";
  if (!frame.is_valid) return `The basis may be less accurate here. ${whyInvalid(frame)}`;
  const most = state.scene.max_didt_a_per_us;
  return most && state.didt > most ? "This intensity is more than the stimulator gives." : "";
}

// Buttons

async function jumpToOptimum() {
  const button = element("optimum");
  const region = [...document.getElementsByName("region")].findIndex((choice) => choice.checked);
  const objective = element("objective").value;
  button.disabled = true;
  say("Searching for the best pose.");
  try {
    const best = await ask("optimum", { region, objective, picked_mm: state.picked });
    element("follow").checked = false;
    element("poses").selectedIndex = -1;
    await request({ matrix_mm: best.matrix_mm });
    say(best.notes.join(" "));
  } catch (error) {
    say(error.message);
  }
  button.disabled = false;
}

async function save() {
  const name = element("name").value.trim() || "pose";
  const ending = element("ending").value;
  const pose = { matrix_mm: state.frame.matrix_mm, didt_a_per_us: state.didt };
  try {
    const file = await ask("save", { ...pose, name, ending });
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([file.content]));
    link.download = name + ending;
    link.click();
    say([`The pose is among your downloads as ${link.download}.`, ...file.notes].join(" Warning: "));
  } catch (error) {
    say(error.message);
  }
}

// The tracker

/** A tracker may fall silent without closing its connection, so the age of its pose is shown. */
function showTracker() {
  if (!state.report) return;
  const seconds = Math.round((Date.now() - state.reportedAt) / 1000);
  const isStale = state.report.matrix_mm && seconds >= STALE_S;
  const age = isStale ? ` Its pose has not changed for ${seconds} s.` : "";
  element("tracking").hidden = false;
  element("tracker-status").textContent = state.report.status + age;
}

function applyReport() {
  if (isFollowing() && state.report.matrix_mm) {
    request({ matrix_mm: state.report.matrix_mm });
  } else {
    state.isLost = isFollowing();
    show();
  }
}

/** Ask again and again for the tracker's next report. The server answers when it has one. */
async function followTracker() {
  for (;;) {
    try {
      const { report } = await ask("tracker", { after: state.report?.number });
      if (!report) return;
      if (report.number === state.report?.number) continue;
      state.report = report;
      state.reportedAt = Date.now();
    } catch (error) {
      if (!state.report) return;
      state.report = { status: error.message };
      await new Promise((resume) => setTimeout(resume, 1000));
    }
    showTracker();
    if (isFollowing()) applyReport();
  }
}

// The start

/** Call `use` with each number that the user enters. After the entry, show what is in force. */
function onNumber(id, use) {
  element(id).addEventListener("input", ({ target }) => {
    if (Number.isFinite(target.valueAsNumber)) use(target.valueAsNumber);
  });
  element(id).addEventListener("blur", show);
}

function setIntensity(didt) {
  if (didt > 0) state.didt = didt;
  show();
}

function setScale(top) {
  if (top > 0) state.scaleTop = top;
  element("follow-peak").checked = false;
  show();
}

function setUpPanel(scene) {
  document.title = `${scene.basis} – hpcfield view`;
  element("inputs").textContent = `${scene.basis} with the coil ${scene.coil}`;
  element("didt-slider").max = scene.max_didt_a_per_us ?? Math.max(USUAL_MAX_DIDT, state.didt);
  element("percent-row").hidden = !scene.max_didt_a_per_us;
  element("poses-row").hidden = scene.poses.length === 0;
  scene.poses.forEach((pose) => element("poses").add(new Option(pose.name)));
  const colours = new ImageData(new Uint8ClampedArray(state.picture.colours), 256);
  element("colours").getContext("2d").putImageData(colours, 0, 0);

  onNumber("didt", setIntensity);
  onNumber("didt-slider", setIntensity);
  onNumber("percent", (percent) => setIntensity((percent * scene.max_didt_a_per_us) / 100));
  onNumber("angle", turnTo);
  onNumber("angle-slider", turnTo);
  onNumber("scale", setScale);
  element("follow-peak").addEventListener("change", show);
  element("follow").addEventListener("change", applyReport);
  element("optimum").addEventListener("click", jumpToOptimum);
  element("save").addEventListener("click", save);
  element("poses").addEventListener("change", ({ target }) => {
    element("follow").checked = false;
    request({ matrix_mm: scene.poses[target.selectedIndex].matrix_mm });
  });
  for (const button of element("sides").children) {
    button.addEventListener("click", () => state.picture.lookFrom(button.dataset.side));
  }
}

async function start() {
  state.scene = await ask("scene");
  state.didt = state.scene.didt_a_per_us;
  state.picture = new Picture(element("picture"), element("labels"), state.scene);
  setUpPanel(state.scene);
  await request(state.scene.start);
  state.picture.lookFrom("coil");
  watchPointer(state.picture, {
    frame: shownFrame,
    canMove: () => !isFollowing(),
    moveAlong,
    turnTo,
    pick: (point) => request({ matrix_mm: state.frame.matrix_mm, picked_mm: point }),
  });
  followTracker();
  setInterval(showTracker, 1000);
}

start().catch((error) => say(`The page cannot start. It needs WebGL and its server. ${error.message}`));

"use strict";
// Names come from the user's files, so they only ever reach the page as text nodes.
(() => {
  const byId = id => document.getElementById(id);
  const data = JSON.parse(byId("explorer-data").textContent);
  const [menu, slider, number, canvas, legend, panel, tip] =
    ["colouring", "k-slider", "k", "map", "legend", "panel", "tip"].map(byId);
  const [xs, ys] = data.places, samples = [...xs.keys()];
  const RAMP = [[221, 225, 230], [244, 165, 130], [214, 64, 58], [103, 0, 31]];
  const UNKNOWN = 255, MARGIN = 14, REACH = 12;
  // `grouping` is the last colouring that had groups. It stays chosen under a marker's colours.
  let layer, grouping = data.layers[data.start], chosen = null, places = [];

  function make(tag, className, ...children) {
    const element = document.createElement(tag);
    element.className = className;
    element.append(...children);
    return element;
  }

  function button(className, action, ...children) {
    const element = make("button", className, ...children);
    element.type = "button";
    element.addEventListener("click", action);
    return element;
  }

  function swatch(colour) {
    const element = make("i", "swatch");
    element.style.background = colour;
    return element;
  }

  function ramp(share) {
    const step = Math.min(Math.floor(3 * share), 2), rest = 3 * share - step;
    return `rgb(${RAMP[step].map((from, c) => Math.round(from + rest * (RAMP[step + 1][c] - from)))})`;
  }

  const shadesOf = each => each.bytes ??= Uint8Array.from(atob(each.shades), c => c.charCodeAt(0));
  const figure = value => Number(value.toPrecision(3)).toLocaleString("en", {maximumSignificantDigits: 3});

  // Groups are numbered as Result.cut numbers them. The larger part of a split keeps its colour.
  function cut(count) {
    const {pieces, merges, sizes, first} = data.tree;
    const groups = sizes.map((size, piece) => ({size, first: first[piece], look: 0}));
    const homes = [...groups];
    let kept = [...homes];
    merges.forEach((pair, step) => {
      const [large, small] = pair.map(piece => homes[piece]).sort((a, b) => b.size - a.size);
      const joined = {size: large.size + small.size, first: Math.min(large.first, small.first)};
      large.heir = joined;
      small.look = merges.length - step;
      homes.forEach((home, piece) => { if (home === large || home === small) homes[piece] = joined; });
      if (merges.length - step === count) kept = [...homes];
    });
    const lookOf = group => group.heir ? lookOf(group.heir) : group.look ?? 0;
    const order = [...new Set(kept)].sort((a, b) => b.size - a.size || a.first - b.first);
    const numbers = kept.map(group => order.indexOf(group));
    const described = order.map((group, label) => ({
      name: String(label),
      heading: `Group ${label} of ${count}`,
      colour: data.palette[lookOf(group) % data.palette.length],
      facts: [["Samples", group.size.toLocaleString("en")]],
      note: `This cut is not tested here. result.cut(${count}) gives its labels, and a run with -k ${count} also its tests and markers.`,
    }));
    if (pieces.includes(-1)) described.push({name: "in no group", colour: data.grey});
    return {kind: "cut", codes: pieces.map(piece => numbers[piece] ?? count), groups: described};
  }

  function drawNames(context, width) {
    const taken = [];
    context.font = "700 12px system-ui, sans-serif";
    context.textAlign = "center";
    context.textBaseline = "middle";
    context.globalAlpha = 1;
    grouping.groups.forEach((group, code) => {
      const members = samples.filter(i => grouping.codes[i] === code);
      if (!group.heading || !members.length || (chosen ?? code) !== code) return;
      const some = members.filter((_, turn) => turn % Math.ceil(members.length / 60) === 0).map(i => places[i]);
      const spread = ([x, y]) => some.reduce((sum, [u, v]) => sum + Math.min(Math.hypot(x - u, y - v), width / 8), 0);
      let [x, y] = some.map(place => [spread(place), place]).sort((a, b) => a[0] - b[0])[0][1];
      if (members.length < samples.length / 30) y += y > 30 ? -16 : 16;  // Not to hide a small group.
      const half = context.measureText(group.name).width / 2 + 4;
      if (taken.some(([u, v, other]) => Math.abs(x - u) < half + other && Math.abs(y - v) < 17)) return;
      taken.push([x, y, half]);
      context.fillStyle = "#ffffffe0";
      context.strokeStyle = group.colour;
      context.lineWidth = 1.5;
      context.fillRect(x - half, y - 8, 2 * half, 16);
      context.strokeRect(x - half, y - 8, 2 * half, 16);
      context.fillStyle = "#1d2530";
      context.fillText(group.name, x, y + 1);
    });
  }

  // Without a GPU, thousands of dots are drawn far sooner on a canvas that stays in memory.
  function draw() {
    const width = canvas.clientWidth, height = canvas.clientHeight, context = canvas.getContext("2d", {willReadFrequently: true});
    if (!width) return;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    context.scale(devicePixelRatio, devicePixelRatio);
    places = samples.map(i => [
      MARGIN + xs[i] / data.grid * (width - 2 * MARGIN),
      height - MARGIN - ys[i] / data.grid * (height - 2 * MARGIN),
    ]);
    const radius = Math.max(1.5, Math.min(5, width / 38 * samples.length ** -0.24));
    const shades = layer.shades && shadesOf(layer);
    const weight = i => shades[i] === UNKNOWN ? -1 : layer.kind === "support" ? UNKNOWN - 1 - shades[i] : shades[i];
    const colourOf = i => !shades ? layer.groups[layer.codes[i]].colour : weight(i) < 0 ? "#f0f2f5" : ramp(weight(i) / (UNKNOWN - 1));
    const faded = i => !shades && chosen !== null && layer.codes[i] !== chosen;
    // Strong values lie on top. Groups are shuffled, or the last batch would seem to fill a shared place.
    const depth = i => shades ? weight(i) : (i * 0.618034 % 1) - faded(i);
    for (const i of [...samples].sort((a, b) => depth(a) - depth(b))) {
      context.globalAlpha = faded(i) ? 0.2 : 1;
      context.fillStyle = colourOf(i);
      context.beginPath();
      context.arc(...places[i], radius, 0, 2 * Math.PI);
      context.fill();
    }
    if (grouping.groups.length > 1) drawNames(context, width);
  }

  function describeTest(test) {
    const picture = byId("blank-histogram").content.firstElementChild.cloneNode();
    for (const [d, fill] of test.paths) {
      const path = picture.appendChild(document.createElementNS(picture.namespaceURI, "path"));
      path.setAttribute("d", d);
      path.setAttribute("fill", fill);
    }
    const figures = [test.evidence, test.separation && `separation ${test.separation} SD`, test.test];
    return make("div", "test", make("div", "",
      make("b", "", test.divides ? test.sides : "Does it fall in two?"), " ",
      make("span", `verdict ${test.verdict.replaceAll(" ", "-")}`, test.verdict_name),
      make("small", "", figures.filter(Boolean).join("; ")),
    ), ...test.paths.length ? [picture] : []);
  }

  function describeMarker(marker) {
    const name = make("bdi", "", marker.name), effect = marker.effect.toFixed(1).replace("-", "\u2212");
    const show = button("link", () => colourBy(marker.layer), name);
    show.dataset.layer = marker.layer;
    return make("span", marker.doubtful ? "marker doubtful" : "marker", marker.layer === null ? name : show, " ",
      make("span", marker.effect > 0 ? "up" : "down", (marker.effect > 0 ? "+" : "") + effect), " ",
      make("small", "", marker.qvalue));
  }

  // How the chosen samples divide under the other groupings.
  function overlaps() {
    const members = samples.filter(i => grouping.codes[i] === chosen);
    const others = data.layers.filter(other => other.groups?.length > 1 && other !== grouping);
    return others.filter(other => members.length && (other.kind !== "cluster" || grouping.kind !== "subcluster")).slice(0, 5).map(other => {
      const counts = other.groups.map(group => ({name: group.name, size: 0}));
      for (const i of members) counts[other.codes[i]].size++;
      const leading = counts.sort((a, b) => b.size - a.size).slice(0, 3).filter(each => each.size >= 0.03 * members.length);
      return [other.title, leading.map(each => `${each.name} (${Math.round(100 * each.size / members.length)}%)`).join(", ")];
    }).filter(([, text]) => text);
  }

  function describe() {
    if (chosen === null) {
      panel.replaceChildren(make("p", "note", "Choose a group, on the map or above, to see what is known of it."));
      return;
    }
    const group = grouping.groups[chosen], facts = [...group.facts ?? []];
    const list = pairs => make("dl", "", ...pairs.flatMap(([term, ...text]) => [make("dt", "", make("bdi", "", term)), make("dd", "", ...text)]));
    const part = (title, ...children) => children.length ? [make("h4", "", title), ...children] : [];
    if (Number.isInteger(group.nearest)) {
      const other = grouping.groups[group.nearest];
      const go = button("link", () => { choose(group.nearest); legend.children[chosen].focus(); }, other.heading);
      facts.push(["Nearest", go, group.separation && `, ${group.separation} SD away`]);
    }
    const shared = overlaps();
    panel.replaceChildren(
      make("h3", "", swatch(group.colour), make("bdi", "", group.heading ?? group.name)),
      ...(group.cautions ?? []).map(text => make("p", "caution", text)),
      list(facts),
      ...part(data.predicted ? "Markers in the stored samples" : "Markers", ...group.markers?.length ? [make("div", "markers", ...group.markers.map(describeMarker))] : []),
      ...part("Tests", ...(group.tests ?? []).map(place => describeTest(data.tests[place]))),
      ...part("Its points on the map, by other labels", ...shared.length ? [list(shared)] : []),
      ...group.note ? [make("p", "note", group.note)] : [],
    );
  }

  function choose(code) {
    chosen = code;
    [...legend.children].forEach((chip, own) => chip.setAttribute("aria-pressed", own === chosen));
    describe();
    draw();
  }

  function listGroups() {
    legend.replaceChildren(...grouping.groups.map((group, code) =>
      button("chip", () => choose(chosen === code ? null : code), swatch(group.colour), make("bdi", "", group.name))));
    choose(null);
  }

  function colourBy(key) {
    menu.value = key;
    layer = key === "cut" ? cut(Number(slider.value)) : data.layers[key];
    byId("cut").hidden = key !== "cut";
    byId("scale").hidden = !layer.shades;
    if (layer.shades) {
      const colours = [0, 1, 2, 3].map(step => ramp(step / 3));
      byId("ramp").style.background = `linear-gradient(${layer.kind === "support" ? 270 : 90}deg, ${colours})`;
      byId("low").textContent = figure(layer.low);
      byId("high").textContent = figure(layer.high);
    }
    if (layer.groups && (layer !== grouping || !legend.children.length)) {
      grouping = layer;
      listGroups();
    } else draw();
    for (const link of panel.querySelectorAll("[data-layer]")) link.setAttribute("aria-pressed", link.dataset.layer === String(key));
  }

  function setCount(value) {
    if (!Number.isFinite(value)) return;
    slider.value = Math.round(value);  // The slider keeps it within the tree's limit.
    colourBy("cut");
  }

  function pointAt(event) {
    let best = null, least = REACH;
    places.forEach(([x, y], i) => {
      const distance = Math.hypot(x - event.offsetX, y - event.offsetY);
      if (distance < least) [best, least] = [i, distance];
    });
    return best;
  }

  function name(event) {
    const i = pointAt(event);
    tip.hidden = i === null;
    if (i === null) return;
    const groupings = new Set([...data.layers.filter(each => each.groups?.length > 1).slice(0, 3), grouping]);
    const notes = [...groupings].map(each => each.groups[each.codes[i]]).map(group => group.heading ?? group.name);
    tip.textContent = [data.names[i], ...notes].join(" \u00b7 ");
    const [x, y] = places[i];
    tip.style.left = `${Math.max(0, Math.min(x - tip.offsetWidth / 2, canvas.clientWidth - tip.offsetWidth))}px`;
    tip.style.top = `${y > 60 ? y - tip.offsetHeight - 10 : y + 14}px`;
  }

  function fillMenu() {
    const parts = {annotation: "Annotations", feature: "Features"}, lists = {};
    data.layers.forEach((each, key) => {
      if (parts[each.kind] && !lists[each.kind]) {
        lists[each.kind] = Object.assign(menu.appendChild(make("optgroup", "")), {label: parts[each.kind]});
      }
      (lists[each.kind] ?? menu).append(new Option(each.title, key));
    });
    if (!data.tree) return;
    menu.add(new Option("Any number of groups", "cut"), data.layers.filter(each => each.kind.endsWith("cluster")).length);
    for (const input of [slider, number]) Object.assign(input, {min: 1, max: data.tree.sizes.length, value: data.tree.start});
  }

  menu.addEventListener("change", () => colourBy(menu.value));
  slider.addEventListener("input", () => { number.value = slider.value; colourBy("cut"); });
  number.addEventListener("input", () => setCount(number.valueAsNumber));
  number.addEventListener("change", () => { number.value = slider.value; });
  canvas.addEventListener("pointermove", name);
  canvas.addEventListener("pointerleave", () => { tip.hidden = true; });
  canvas.addEventListener("click", event => {
    const i = pointAt(event);
    choose(i === null ? null : grouping.codes[i]);
    name(event);
  });
  canvas.addEventListener("keydown", event => {
    const step = {ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1}[event.key], count = grouping.groups.length;
    if (!step) return;
    event.preventDefault();
    choose(((chosen ?? (step > 0 ? -1 : 0)) + step + count) % count);
  });
  byId("explorer").addEventListener("keydown", event => { if (event.key === "Escape") choose(null); });
  addEventListener("beforeprint", () => document.querySelectorAll("details").forEach(each => { each.open = true; }));

  fillMenu();
  document.body.classList.add("live");
  colourBy(data.start);
  new ResizeObserver(draw).observe(canvas);
})();

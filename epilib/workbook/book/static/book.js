"use strict";

const root = document.currentScript.src.replace(/_static\/book\.js.*/, "");

window.MathJax = {
  tex2jax: {inlineMath: [["$", "$"], ["\\(", "\\)"]], processEscapes: true, ignoreClass: "widget"},
  "HTML-CSS": {
    availableFonts: [], preferredFont: null, webFont: "STIX-Web", imageFont: null,
    linebreaks: {automatic: true},
    styles: {"@font-face": {src: "local(none)"}},  // in place of an address that fails to load
  },
  messageStyle: "none",
  showMathMenu: false,
};
document.head.append(Object.assign(document.createElement("script"), {
  src: `${root}mathjax/MathJax.js?config=TeX-AMS-MML_HTMLorMML-full`,
}));

// A page that is opened as a file may not fetch another, to quote it among the results of a search.
if (location.protocol === "file:") DOCUMENTATION_OPTIONS.SHOW_SEARCH_SUMMARY = false;

// Sphinx's own weights, but that a heading which matches comes before a page which merely has the words.
var Scorer = {
  objNameMatch: 11, objPartialMatch: 6, objPrio: {0: 15, 1: 5, 2: -5}, objPrioDefault: 0,
  title: 15, partialTitle: 7, term: 5, partialTerm: 2,
  score: ([, , , , score, , kind]) => score + (kind === "title" ? 10 : 0),
};

/** Show the frame for a widget's controls. One loads at a time, and then the newest that is wanted. */
function bringToLife(figure) {
  const {controls, problems, missing} = JSON.parse(figure.dataset.widget);
  const inputs = [...figure.querySelectorAll("input, select")];
  const [picture, status] = ["img", "[role=status]"].map(x => figure.querySelector(x));
  const caption = picture.alt, name = at => ["at", ...at].join("-");
  const load = at => Object.assign(new Image(),
    missing.includes(name(at)) ? {} : {src: `${figure.dataset.frames}/${name(at)}.webp`});
  const places = () => inputs.map(x => x.options ? x.selectedIndex : x.valueAsNumber);
  let shown = name(places()), loading = false;

  function nearestDrawn(at) {
    if (at.filter((place, i) => place !== controls[i].start).length < 2) return at;
    return at.map((place, i) =>
      controls[i].grid.reduce((a, b) => Math.abs(b - place) < Math.abs(a - place) ? b : a));
  }

  async function show() {
    const at = nearestDrawn(places()), values = at.map((place, i) => controls[i].values[place]);
    inputs.forEach((input, i) => {
      if (input.options) input.selectedIndex = at[i];
      else input.setAttribute("aria-valuetext", input.nextElementSibling.value = values[i]);
    });
    if (loading || name(at) === shown) return;
    loading = true;
    const next = load(at);
    const found = await next.decode().then(() => true, () => false);
    const settings = values.map((value, i) => `${controls[i].label} = ${value}`).join(", ");
    if (found) Object.assign(picture, {src: next.src, alt: `${caption} At ${settings}.`});
    const problem = problems[name(at)] ?? (found ? "" : "This picture could not be loaded.");
    status.textContent = problem + (found ? "" : "\n(The picture is the previous one.)");
    [shown, loading] = [name(at), false];
    show();
  }

  /** Fetch the frames along a control as soon as it is taken up. */
  function prepare(event) {
    const i = inputs.indexOf(event.target), at = places();
    for (at[i] = 0; at[i] < controls[i]?.values.length; at[i]++) load(nearestDrawn(at));
  }

  for (const button of figure.querySelectorAll("button")) {
    const slider = button.previousElementSibling.querySelector("input");
    let timer = null;
    function step() {
      if (slider.value === slider.max) return button.click();
      if (!loading) slider.stepUp();
      show();
    }
    button.addEventListener("click", () => {
      if (!timer && slider.value === slider.max) slider.value = 0;
      timer = timer ? clearInterval(timer) : setInterval(step, 150);
      button.textContent = timer ? "Pause" : "Play";
    });
  }
  figure.addEventListener("input", show);
  figure.addEventListener("focusin", prepare);
  figure.addEventListener("submit", event => event.preventDefault());
  show();
}

document.addEventListener("DOMContentLoaded", () => {
  document.querySelectorAll("figure.widget").forEach(bringToLife);
});

// Paper cannot be unfolded.
addEventListener("beforeprint", () => {
  const folded = document.querySelectorAll("details:not([open])");
  folded.forEach(x => x.open = true);
  addEventListener("afterprint", () => folded.forEach(x => x.open = false), {once: true});
});

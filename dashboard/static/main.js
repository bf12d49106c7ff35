// Wires the feed to the parts of the page, and says what is wrong when there is nothing to draw.

import { showControls, startControls } from "./controls.js";
import { byId, setText } from "./dom.js";
import { follow } from "./feed.js";
import { showHeadline } from "./headline.js";
import { showKeys, startKeys } from "./keys.js";
import { showMasthead } from "./masthead.js";
import { startTheme } from "./theme.js";
import { chartedLabels, showTimeline } from "./timeline.js";
import { showDistribution, showTopValues } from "./values.js";
import { resetView } from "./view.js";

/** The answer on the page, the view that it belongs to, and a promise of its charts. */
let drawn = { answer: null };
let tableDrawn = null;

async function show(state) {
  const { status, series, keys, outage } = state;
  const answer = status?.empty ? null : series.answer;
  showMasthead(state);
  showProblems(state, answer);

  byId("figures").hidden = !answer?.total;
  if (answer !== drawn.answer) draw(answer, state.view);
  const table = status?.empty ? {} : keys;
  if (state.loading || tableDrawn !== (table.answer ?? table.refusal)) showKeys(table);
  tableDrawn = table.answer ?? table.refusal;
  showControls(state);

  byId("main").classList.toggle("stale", Boolean(outage));
  if (!state.loading) await drawn.charts;
  byId("main").ariaBusy = state.loading;
}

function draw(answer, view) {
  drawn = { answer, view };
  if (!answer?.total) return;
  showHeadline(answer);
  showTopValues(answer, chartedLabels(answer, view).length);
  drawn.charts = Promise.all([showTimeline(answer, view), showDistribution(answer)]);
}

function showProblems({ status, series, outage, loading }, answer) {
  const blank = answer?.total ? null : reasonForNothing(status, series, outage);
  byId("blank").hidden = !blank && !(loading && !answer);
  const { title, text, resets } = blank ?? { title: "Loading…" };
  setText(byId("blank-title"), title);
  setText(byId("blank-text"), text ?? "");
  byId("reset").hidden = !resets || !location.search;

  const kept = outage && answer?.total;
  say("problem", kept && `${sentence(outage)} These are the last figures read. Trying again…`);
  say("notes", answer?.notes.map(sentence).join(" "));
}

function reasonForNothing(status, { answer, refusal }, outage) {
  if (outage) return { title: "Cannot read the store", text: `${sentence(outage)} Trying again…` };
  if (status?.empty) {
    const text = "They will appear here as soon as a job writes them.";
    return { title: "No windows yet", text };
  }
  if (refusal) return { title: "Cannot show this view", text: sentence(refusal), resets: true };
  const text = "No window of the chosen keys starts in this range.";
  return answer && { title: "Nothing here", text, resets: true };
}

function say(id, words) {
  byId(id).hidden = !words;
  setText(byId(id), words || "");
}

/** The server's messages are written to follow `error:`. A leading path must keep its case. */
const sentence = (words) => `${words.replace(/^[a-z](?=[a-z]* )/, (c) => c.toUpperCase())}.`;

byId("reset").onclick = resetView;
startTheme(() => draw(drawn.answer, drawn.view));
startControls();
startKeys();
follow(show);

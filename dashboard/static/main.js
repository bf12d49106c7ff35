// Wires the feed to the parts of the page, and says what is wrong when there is nothing to draw.
//
// Imports run one way: panels, charts, styles, text, state.

import { chartedLabels } from "./charts/labels.js";
import { showAlerts } from "./panels/alerts.js";
import { followAttention, startAttention } from "./panels/attention.js";
import { showControls, startControls } from "./panels/controls.js";
import { showDistribution } from "./panels/distribution.js";
import { showHeadline } from "./panels/headline.js";
import { showKeys, startKeys } from "./panels/keys.js";
import { holdings, showMasthead } from "./panels/masthead.js";
import { showRealCounts } from "./panels/real_counts.js";
import { followSlices } from "./panels/slices.js";
import { showSlicing, startSlicing } from "./panels/slicing.js";
import { showTimeline } from "./panels/timeline.js";
import { showObserved, showReliability } from "./panels/truth.js";
import { showTopValues, startTopValues } from "./panels/values.js";
import { follow } from "./state/feed.js";
import { resetView } from "./state/view.js";
import { startTheme } from "./styles/theme.js";
import { byId, setText } from "./text/dom.js";
import { sentence } from "./text/format.js";

/** The answer on the page, the view and status that it belongs to, and its charts' promise. */
let drawn = { answer: null };
let tableDrawn = null;

async function show(state) {
  const { status, series, keys, outage } = state;
  const answer = status?.empty ? null : series.answer;
  showMasthead(state);
  showProblems(state, answer);

  byId("figures").hidden = !answer?.total;
  const isNew = answer !== drawn.answer;
  if (isNew) draw({ answer, view: state.view, status });
  // A value that was just ticked is not in the old answer, and must not lose its tick.
  if (answer?.total && (isNew || !state.loading)) {
    const found = state.view.find ? state.values.answer : null;
    showTopValues(answer, chartedLabels(answer, drawn.view), found);
  }
  const table = status?.empty ? {} : keys;
  if (state.loading || tableDrawn !== (table.answer ?? table.refusal)) showKeys(table, status);
  tableDrawn = table.answer ?? table.refusal;
  showControls(state);
  showSlicing(state);

  byId("main").classList.toggle("stale", Boolean(outage));
  if (!state.loading) await drawn.charts;
  byId("main").ariaBusy = state.loading;
  // These read every key, so they wait until the view is drawn.
  if (!state.loading && !outage && status) {
    followAttention(state);
    followSlices(state);
  }
}

function draw({ answer, view, status }) {
  drawn = { answer, view, status };
  if (!answer?.total) return;
  showHeadline(answer, status);
  showRealCounts(answer, status);
  showObserved(answer, status);
  showAlerts(answer);
  const timeline = showTimeline(answer, view, status);
  drawn.charts = Promise.all([timeline, showDistribution(answer), showReliability(answer)]);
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
  const text = `No window of the chosen keys starts in this range. ${holdings(status ?? {})}`;
  return answer && { title: "Nothing here", text, resets: true };
}

function say(id, words) {
  byId(id).hidden = !words;
  setText(byId(id), words || "");
}

byId("reset").onclick = resetView;
startTheme(() => draw(drawn));
startControls();
startSlicing();
startAttention();
startKeys();
startTopValues();
follow(show);

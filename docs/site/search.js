// Lists the sections that hold every word of the query, each with an excerpt. search.py writes PASSAGES.

const MOST_RESULTS = 30;
const TITLE_WEIGHT = 4;
const USUAL_LENGTH = 5000; // characters; in a longer section, each mention counts for less
const CONTEXT = 100; // characters on either side of the first mention

/** British or American, singular or plural, at the start of any word or part of a name. */
function pattern(word) {
  const spellings = word
    .replace(/(?<=...[^s])e?s$/, "")
    .replace(/ou?r/g, "ou?r")
    .replace(/t(er|re)/g, "t(?:er|re)")
    .replace(/i[sz]/g, "i[sz]");
  return `(?<![a-z])${spellings}`;
}

function score({ title, text }, patterns) {
  const mentions = (within, each) => within.match(new RegExp(each, "gi"))?.length ?? 0;
  const weights = patterns.map(
    (each) => TITLE_WEIGHT * mentions(title, each) + mentions(text, each) / (1 + text.length / USUAL_LENGTH),
  );
  return weights.reduce((product, weight) => product * weight);
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function result({ address, title, text }, patterns) {
  const anyWord = new RegExp(`(${patterns.join("|")})`, "i");
  const first = Math.max(0, text.search(anyWord));
  const start = text.lastIndexOf(" ", first - CONTEXT) + 1;
  const end = text.indexOf(" ", first + CONTEXT);
  const excerpt = `${start ? "… " : ""}${end < 0 ? text.slice(start) : `${text.slice(start, end)} …`}`;
  const parts = excerpt.split(anyWord).map((part, k) => (k % 2 ? element("mark", {}, part) : part));
  return element("li", {}, element("a", { href: address }, title), element("p", {}, ...parts));
}

function search(query) {
  const patterns = query.toLowerCase().match(/[\p{L}\d_]+/gu)?.map(pattern);
  if (!patterns) return "Type a word in the search box.";
  const found = PASSAGES.map((each) => ({ ...each, score: score(each, patterns) })).filter((each) => each.score);
  // A section counts for more on a page that comes back to the subject.
  const pageOf = ({ address }) => address.split("#")[0];
  const pages = Map.groupBy(found, pageOf);
  const weight = (each) => each.score * Math.sqrt(pages.get(pageOf(each)).length);
  found.sort((a, b) => weight(b) - weight(a));
  document.getElementById("found").append(...found.slice(0, MOST_RESULTS).map((each) => result(each, patterns)));
  return `Sections that mention “${query}”: ${found.length}.`;
}

document.getElementById("count").textContent = search(new URLSearchParams(location.search).get("q") ?? "");

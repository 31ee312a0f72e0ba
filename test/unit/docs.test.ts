import { expect, test } from "bun:test";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";

const PROJECT = `${import.meta.dir}/../..`;
const PAGES = [
  "README.md",
  "THIRD-PARTY.md",
  ...readdirSync(`${PROJECT}/docs`)
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];

const read = (path: string) => readFileSync(`${PROJECT}/${path}`, "utf8");

const sourcesOf = (suite: string) =>
  readdirSync(`${PROJECT}/test/${suite}`)
    .filter((name) => name.endsWith(".ts"))
    .map((name) => read(`test/${suite}/${name}`))
    .join("\n");

const withoutFences = (text: string) => text.replace(/^```[\s\S]*?^```/gm, "");

/** As GitHub makes them from the headings. */
const anchorsOf = (page: string) =>
  [...withoutFences(read(page)).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, "")
      .replaceAll(" ", "-"),
  );

/** Written as `[text](target)` or as `[label]: target`. */
const relativeLinksOf = (page: string) =>
  [...withoutFences(read(page)).matchAll(/\]\(([^)\s]+)\)|^\[[^\]]+\]: +(\S+)/gm)]
    .map(([, inline, defined]) => inline ?? defined)
    .filter((target) => !/^[a-z]+:/.test(target));

function resolves(page: string, target: string) {
  const [path, anchor] = target.split("#");
  const file = path ? join(dirname(page), path) : page;
  return existsSync(`${PROJECT}/${file}`) && (!anchor || anchorsOf(file).includes(anchor));
}

test("each test that docs/security.md names is in the suite that it names", () => {
  const text = read("docs/security.md").replace(/\s+/g, " ");
  const named = [...text.matchAll(/Test(?: \((\w+)\))?: "([^"]+)"/g)];
  expect(named.length).toBeGreaterThanOrEqual(44);
  expect(
    named.flatMap(([, suite = "interop", name]) => (sourcesOf(suite).includes(name) ? [] : name)),
  ).toEqual([]);
});

test("no line of the docs is over 100 columns", () => {
  const tooWide = PAGES.flatMap((page) =>
    read(page)
      .split("\n")
      .flatMap((line, index) => (Bun.stringWidth(line) > 100 ? `${page}:${index + 1}` : [])),
  );
  expect(tooWide).toEqual([]);
});

test("each relative link and anchor in the docs resolves", () => {
  const links = PAGES.flatMap((page) => relativeLinksOf(page).map((target) => ({ page, target })));
  expect(links.length).toBeGreaterThan(50);
  expect(links.filter(({ page, target }) => !resolves(page, target))).toEqual([]);
});

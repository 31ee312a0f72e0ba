export const median = (values: number[]) => values.toSorted((a, b) => a - b)[values.length >> 1];

export const megabytes = (bytes: number) => `${(bytes / 1e6).toFixed(1)} MB`;

/** Prints a Markdown table. */
export function table(head: string[], rows: string[][]) {
  const lines = [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`);
  console.log(`${lines.join("\n")}\n`);
}

export const against = (value: number, target: number) =>
  `${value <= target ? "met" : "MISSED"}: at most ${target}`;

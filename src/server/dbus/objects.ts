/** The terms in which the D-Bus API is described, and the introspection data that follows. */

export class BusError extends Error {
  constructor(
    /** The end of an org.freedesktop.DBus.Error name. */
    readonly kind: string,
    message: string,
  ) {
    super(message);
  }
}

export interface Method<Target> {
  /** One signature for each argument. */
  takes?: string[];
  gives?: string;
  call(target: Target, args: unknown[]): unknown;
}

export interface Interface<Target> {
  name: string;
  methods: Record<string, Method<Target>>;
  signals: Record<string, string[]>;
  properties?: { name: string; signature: string; get?: unknown; set?: unknown }[];
}

export interface Signal {
  path: string;
  interface: string;
  member: string;
  signature: string;
  body: unknown[];
}

export function signalOf<Target>(
  from: Interface<Target>,
  path: string,
  member: string,
  ...body: unknown[]
): Signal {
  return {
    path,
    interface: from.name,
    member,
    signature: from.signals[member]?.join("") ?? "",
    body,
  };
}

function describe<Target>({ name, methods, signals, properties = [] }: Interface<Target>): string {
  const args = (types: string[], more: string = ""): string =>
    types.map((type: string): string => `<arg type="${type}"${more}/>`).join("");
  const lines = [`<interface name="${name}">`];
  for (const [member, { takes = [], gives }] of Object.entries(methods)) {
    const all = args(takes, ' direction="in"') + args(gives ? [gives] : [], ' direction="out"');
    lines.push(`<method name="${member}">${all}</method>`);
  }
  for (const [member, types] of Object.entries(signals)) {
    lines.push(`<signal name="${member}">${args(types)}</signal>`);
  }
  for (const { name: member, signature, get, set } of properties) {
    const access = `${get ? "read" : ""}${set ? "write" : ""}`;
    lines.push(`<property name="${member}" type="${signature}" access="${access}"/>`);
  }
  return `${lines.join("\n")}\n</interface>\n`;
}

/** Adds the interfaces that every object has. No name here needs escaping in XML. */
export function withBasics<Target>(
  own: Interface<Target>[],
  children: (target: Target) => string[],
): Interface<Target>[] {
  const introspect = (target: Target): string => {
    const nodes = children(target).map((name: string): string => `<node name="${name}"/>\n`);
    return `<node>\n${all.map(describe).join("")}${nodes.join("")}</node>\n`;
  };
  const all: Interface<Target>[] = [
    ...own,
    {
      name: "org.freedesktop.DBus.Introspectable",
      methods: { Introspect: { gives: "s", call: introspect } },
      signals: {},
    },
    { name: "org.freedesktop.DBus.Peer", methods: { Ping: { call: (): void => {} } }, signals: {} },
  ];
  return all;
}

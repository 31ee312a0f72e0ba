/** Exit statuses, as documented in docs/reference.md. A signal gives 128 plus its number. */
export const Exit = { ok: 0, failure: 1, usage: 2, keys: 3, timeout: 4 } as const;

/** An error whose message is the cause alone. What a person can do about it travels beside that. */
export class Fault extends Error {
  constructor(
    cause: string,
    readonly remedy?: string,
  ) {
    super(cause);
  }
}

/** An error that ends the program with one line on stderr and no stack trace. */
export class Fatal extends Fault {
  constructor(
    cause: string,
    readonly status: number = Exit.failure,
    remedy?: string,
  ) {
    super(cause, remedy);
  }
}

const FILE_ERRORS: Record<string, string> = {
  ENOENT: "no such file or directory",
  EACCES: "permission denied",
  EPERM: "operation not permitted",
  EISDIR: "it is a directory",
  ENOTDIR: "part of the path is not a directory",
  ENOSPC: "no space left on the device",
  EROFS: "the file system is read-only",
  EPIPE: "the reader went away",
};

export function codeOf(error: unknown): string {
  return error instanceof Error && "code" in error ? String(error.code) : "";
}

/** The cause alone, for a message that already names the thing. */
export function causeOf(error: unknown): string {
  const message = error instanceof Error ? error.message : String(error);
  // The runtime writes "EIO: i/o error, read".
  return FILE_ERRORS[codeOf(error)] ?? message.replace(/^E[A-Z\d]+: ([^,]+), .*/s, "$1");
}

export function remedyOf(error: unknown): string | undefined {
  return error instanceof Fault ? error.remedy : undefined;
}

/** The cause and any remedy, as the end of a line for a person. */
export function explain(error: unknown): string {
  const remedy = remedyOf(error);
  return remedy === undefined ? causeOf(error) : `${causeOf(error)}; ${remedy}`;
}

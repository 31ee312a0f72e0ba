/** Events in directories, through inotify(7). The runtime's own watcher cannot see a file being opened. */
import { libc } from "./libc";

export const Notice = { written: 0x8, opened: 0x20, movedIn: 0x80, made: 0x100 } as const;

export interface Watched {
  directory: string;
  notices: number;
}

const [NONBLOCK, ASYNC, CLOEXEC] = [0o4000, 0o20000, 0o2000000];
const [F_SETFL, F_SETOWN] = [4, 8];

/** The event loop cannot wait for such a descriptor, so the kernel tells us by SIGIO. */
export class Notifier {
  readonly #fd = libc.inotify_init1(NONBLOCK | CLOEXEC);
  readonly #events = Buffer.alloc(4096);
  #isOpen: boolean;

  constructor(heard: () => void) {
    // The listener stays for good, since a late SIGIO would otherwise end the process.
    process.on("SIGIO", (): void => {
      // An event that equals the last unread one would raise no signal.
      while (this.#isOpen && libc.read(this.#fd, this.#events, this.#events.length) > 0);
      heard();
    });
    this.#isOpen =
      libc.fcntl(this.#fd, F_SETOWN, process.pid) === 0 &&
      libc.fcntl(this.#fd, F_SETFL, NONBLOCK | ASYNC) === 0;
  }

  /** False if the directory is missing, or the kernel has no inotify. It may be repeated. */
  watch({ directory, notices }: Watched): boolean {
    const path = Buffer.from(`${directory}\0`);
    return this.#isOpen && libc.inotify_add_watch(this.#fd, path, notices) >= 0;
  }

  close(): void {
    this.#isOpen = false;
    libc.close(this.#fd);
  }
}

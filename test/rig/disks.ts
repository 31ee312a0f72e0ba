/** Disk images for the guests, made once and then used through QEMU's throw-away snapshots. */
import { existsSync, readFileSync, renameSync } from "node:fs";
import { withLab } from "./lab";
import { digest, once, PROJECT, SHARED } from "./paths";

export const FAST_KDF = "--pbkdf pbkdf2 --pbkdf-force-iterations 1000";

/** Runs `make` unless the disks are cached. It must write PATH.new for each PATH. */
export function cachedDisks(
  recipe: unknown,
  count: number,
  make: (paths: string[]) => Promise<unknown>,
) {
  const id = digest(JSON.stringify(recipe));
  const paths = Array.from({ length: count }, (_, index) => `${SHARED}/disk-${id}-${index}`);
  return once(`disks ${id}`, async () => {
    if (paths.every((path) => existsSync(path))) return paths;
    await make(paths.map((path) => `${path}.new`));
    for (const path of paths) renameSync(`${path}.new`, path);
    return paths;
  });
}

async function cachedDisk(recipe: unknown, make: (path: string) => Promise<unknown>) {
  return (await cachedDisks(recipe, 1, ([path]) => make(path)))[0];
}

/** An ext4 file system with busybox and guest-init.sh, labelled "root". */
export function plainRoot() {
  const init = readFileSync(`${PROJECT}/test/rig/guest-init.sh`, "utf8");
  return cachedDisk(["root", init], (path) =>
    withLab(async (lab) => {
      const host = await lab.host({ kind: "guest", plugged: false });
      await host.sh(`mkdir /tree; cd /tree; mkdir -p bin sbin dev proc sys run tmp etc
        cp --parents -L $(ldd /bin/busybox | grep -o '/[^ ]*') .; cp /bin/busybox bin/
        for name in $(busybox --list); do [ -e bin/$name ] || ln -s busybox bin/$name; done
        install -m 755 /project/test/rig/guest-init.sh sbin/init; echo ID=test >etc/os-release
        mkfs.ext4 -q -L root -d . ${path.replace(SHARED, "/shared")} 16M`);
    }),
  );
}

export function emptyDisk(label = "data") {
  return cachedDisk(["empty", label], (path) =>
    Bun.$`mkfs.ext4 -q -L ${label} ${path} 16M`.quiet(),
  );
}

export function swapDisk() {
  return cachedDisk("swap", (path) =>
    Bun.$`truncate -s 16M ${path} && mkswap -q -L swap ${path}`.quiet(),
  );
}

/** A LUKS2 copy of `plain`, with `label` in its header. */
export async function luks(
  label: string,
  key: string | Uint8Array,
  plain: string | Promise<string> = plainRoot(),
) {
  const source = await plain;
  return cachedDisk(["luks", label, Buffer.from(key), source], async (path) => {
    await Bun.$`cp --sparse=always ${source} ${path} && truncate -s +32M ${path}`;
    const flags =
      `--type luks2 --reduce-device-size 32M ${FAST_KDF} --key-file - --label ${label}`.split(" ");
    await Bun.$`cryptsetup reencrypt -q --encrypt --disable-locks ${flags} ${path} < ${Buffer.from(key)}`
      .cwd(SHARED)
      .quiet();
  });
}

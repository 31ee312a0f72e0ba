import { checked, libc } from "./libc";

/** Switches a terminal's echo off, and returns the undo. */
export function hideTyping(fd: number): () => void {
  const [LOCAL_FLAGS, ECHO, NOW] = [12, 0x8, 0];
  const original = Buffer.alloc(64);
  checked(libc.tcgetattr(fd, original));
  const quiet = Buffer.from(original);
  quiet.writeUInt32LE(quiet.readUInt32LE(LOCAL_FLAGS) & ~ECHO, LOCAL_FLAGS);
  checked(libc.tcsetattr(fd, NOW, quiet));
  return (): void => void libc.tcsetattr(fd, NOW, original);
}

export function isTerminal(fd: number): boolean {
  return libc.tcgetattr(fd, Buffer.alloc(64)) === 0;
}

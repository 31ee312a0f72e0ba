/** Who asked, as the kernel tells it, for the audit trail. */
import { readIfPresent } from "../../base/files";
import { findUser } from "../../linux/service";

const NO_LOGIN = 2 ** 32 - 1;

const nameOf = (uid: number): string => findUser(uid)?.name ?? `user ${uid}`;

/** The login survives sudo and su. */
export function describeCaller(uid: number, pid: number): string {
  const login = Number(readIfPresent(`/proc/${pid}/loginuid`) ?? NO_LOGIN);
  const details = [`uid ${uid}`, `pid ${pid}`];
  if (login !== NO_LOGIN && login !== uid) details.push(`logged in as ${nameOf(login)}`);
  return `${nameOf(uid)} (${details.join(", ")})`;
}

/** The user and group "nobody", by number, since an initramfs has no user database. */
export const NOBODY = 65534;

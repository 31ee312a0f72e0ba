// node-forge is imported by module, so that its ciphers and TLS stay out of the binary.
declare module "node-forge/lib/asn1" {
  import { asn1 } from "node-forge";
  export default asn1;
}

declare module "node-forge/lib/pem" {
  import { pem } from "node-forge";
  export default pem;
}

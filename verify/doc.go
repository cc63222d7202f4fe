// Package verify answers who signed each entry of a textar bundle.
//
// Read the keys you trust with [ParseKeys], pass them with a parsed bundle to
// [Check], and ask the [Result] for the signers of an entry. Whether those
// signers are enough is a question for package policy.
//
// # Two kinds of signature
//
// A bundle signature is an entry named "." that holds a detached signature
// over every byte before its own header line. It covers the names, types,
// modes and order of the entries before it, and nothing after it.
//
// An entry signature is an entry named NAME.sig, NAME.asc or NAME.minisig that
// holds a detached signature over the decoded content of the entry NAME. It
// says nothing about that entry's header, not even its name.
//
// Either has the type signature/ssh, for what ssh-keygen -Y sign -n textar writes;
// signature/signify, for signify and minisign; or signature/openpgp4.
//
// # What counts
//
// A key counts once, however often and in whatever format it is listed or signs,
// and a subkey counts as its primary key.
//
// These SSH signatures count for nothing: those in another namespace, with SHA-1,
// by an RSA key under 2048 bits, by a certificate, or by a security key that was
// not touched.
//
// These OpenPGP signatures count for nothing: those by
// revoked or expired keys, DSA keys and RSA keys under 2048 bits, and those
// that have expired, were made in text mode, or use MD5, SHA-1 or RIPEMD-160.
// A key's own self-signatures and subkey bindings may use SHA-1.
//
// A machine's clock is often wrong at first boot, so expiry is judged at the
// latest of the clock, the signature's date and the key's. A revocation holds
// whatever its date and reason.
package verify

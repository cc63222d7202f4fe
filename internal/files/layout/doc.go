// Package layout works out where a bundle's files land in a root, and whether
// they may.
//
// Add each [File] to a [Layout], and call [Layout.Finish]. The layout follows the
// root's links, merges files that land at one place, looks up owners, and applies
// the policy's rules and its signers' limits to where each file really goes. What
// stands in the way is in [Layout.Findings]. With no problem there,
// [Layout.Commit] writes the files as one transaction.
//
// A layout describes the root as it was when the layout was made. Once anything
// else may have changed the root, make a new one.
//
// Only [File] and what needs no root are available on other systems than Linux.
package layout

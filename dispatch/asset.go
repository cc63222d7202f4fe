package dispatch

// An Asset is something that an entry makes, other than a whole file: an account, say,
// or a line in a file. Boots and updates keep a record of assets, so that an update can
// list and prune those that its bundle lacks.
type Asset struct {
	// Kind is one word, such as "account". It picks the [Pruner], and plans show it with the Name.
	Kind string
	// Name tells it from the others of its kind. Detail is whatever else the pruner needs.
	// Both are stored, and neither may be secret.
	Name, Detail string
	// Existing says that the root has it already. Unless a bundle has made it, it is then never pruned.
	Existing bool
	// Transient marks what an update only does, and does not make. It is never listed
	// or pruned, and its pruner is asked only if that update is taken back.
	Transient bool
}

// FileAsset is the kind of the assets that are files, whose name is their path. The agent records
// and removes those by itself. An entry lists one to keep a file that it has no need to write again.
const FileAsset = "file"

// A Pruner plans the removal of an asset. It returns no files and no actions if the asset is
// gone already, and an error to say why it has to stay. For a [FileAsset] only the error counts.
type Pruner func(req *Request, a Asset) (Effects, error)

// Prune makes p the pruner of a kind of asset.
func (r *Registry) Prune(kind string, p Pruner) {
	if r.pruners == nil {
		r.pruners = map[string]Pruner{}
	}
	r.pruners[kind] = p
}

// A Leftover is something that an earlier bundle has made, and that an update's bundle lacks.
type Leftover struct {
	Kind string `json:"kind"`
	Name string `json:"name"`
	// Pruned says that this run removes it. If not, Reason says why it stays.
	Pruned bool   `json:"pruned"`
	Reason string `json:"reason,omitempty"`
}

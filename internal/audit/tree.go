package audit

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

// A tree is as much of a Merkle tree as it takes to go on with it.
type tree struct {
	Size int64 `json:"size"`
	// Frontier has the hashes of the complete subtrees that it consists of, the largest first.
	Frontier []tlog.Hash `json:"frontier"`
	Last     tlog.Hash   `json:"last"`
}

func (t *tree) clone() tree { return tree{t.Size, slices.Clone(t.Frontier), t.Last} }

func (t *tree) add(leaf tlog.Hash) {
	t.Last = leaf
	for carry := t.Size; carry&1 == 1; carry >>= 1 {
		top := len(t.Frontier) - 1
		leaf, t.Frontier = tlog.NodeHash(t.Frontier[top], leaf), t.Frontier[:top]
	}
	t.Frontier = append(t.Frontier, leaf)
	t.Size++
}

func (t *tree) wellFormed() bool {
	return t.Size >= 0 && len(t.Frontier) == bits.OnesCount64(uint64(t.Size))
}

// subtree returns the hash of the n-th complete subtree of a level, if it is in the frontier.
func (t *tree) subtree(level int, n int64) (tlog.Hash, bool) {
	if t.Size>>level != n+1 || n&1 == 1 {
		return tlog.Hash{}, false
	}
	return t.Frontier[bits.OnesCount64(uint64(n))], true
}

// grown reads the hashes of a tree that has grown by some leaves.
func (t *tree) grown(leaves []tlog.Hash) tlog.HashReader {
	var hash func(level int, n int64) tlog.Hash
	hash = func(level int, n int64) tlog.Hash {
		if h, kept := t.subtree(level, n); kept {
			return h
		} else if level == 0 {
			return leaves[n-t.Size]
		}
		return tlog.NodeHash(hash(level-1, 2*n), hash(level-1, 2*n+1))
	}
	return tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
		for _, index := range indexes {
			hashes = append(hashes, hash(tlog.SplitStoredHashIndex(index)))
		}
		return hashes, nil
	})
}

func (t *tree) root() tlog.Hash {
	root, _ := tlog.TreeHash(t.Size, t.grown(nil)) // that reader cannot fail
	return root
}

// signTree returns a checkpoint, in the form of c2sp.org/tlog-checkpoint.
func (k *keys) signTree(id LogID, t *tree) (string, error) {
	return k.sign(fmt.Sprintf("%s\n%d\n%s\n", origin(id), t.Size, t.root()))
}

// A head is what a checkpoint says.
type head struct {
	log  LogID
	size int64
	root tlog.Hash
}

func (h head) describes(t *tree) bool {
	return t.wellFormed() && h.size == t.Size && h.root == t.root()
}

func openCheckpoint(signed string, verifier note.Verifier) (h head, err error) {
	text, err := openNote(signed, verifier)
	if err != nil {
		return h, err
	}
	lines := append(strings.Split(text, "\n"), "", "")
	id, errID := strconv.ParseUint(strings.TrimPrefix(lines[0], keyName+"/"), 16, 32)
	size, errSize := strconv.ParseInt(lines[1], 10, 64)
	root, errRoot := tlog.ParseHash(lines[2])
	if errors.Join(errID, errSize, errRoot) != nil {
		return h, errors.New("it is not a checkpoint")
	}
	return head{LogID(id), size, root}, nil
}

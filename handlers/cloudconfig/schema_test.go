package cloudconfig

import (
	"encoding/json"
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
)

const schemaPath = "../../docs/cloud-config.schema.json"

var updateSchema = flag.Bool("update-schema", false, "write docs/cloud-config.schema.json from the module table")

// A schema is the part of JSON Schema that shapes need.
type schema struct {
	Dialect     string             `json:"$schema,omitempty"`
	Title       string             `json:"title,omitempty"`
	Description string             `json:"description,omitempty"`
	Ref         string             `json:"$ref,omitempty"`
	Not         *schema            `json:"not,omitempty"`
	AnyOf       []*schema          `json:"anyOf,omitempty"`
	Type        []string           `json:"type,omitempty"`
	Enum        []json.RawMessage  `json:"enum,omitempty"`
	Pattern     string             `json:"pattern,omitempty"`
	Items       *schema            `json:"items,omitempty"`
	Properties  map[string]*schema `json:"properties,omitempty"`
	Patterns    map[string]*schema `json:"patternProperties,omitempty"`
	// Others is false, or the schema of the keys that are not listed.
	Others      json.RawMessage    `json:"additionalProperties,omitempty"`
	Definitions map[string]*schema `json:"definitions,omitempty"`
}

func asJSON[T any](v T) json.RawMessage {
	data, _ := json.Marshal(v) // the types here all have a JSON form
	return data
}

func definition(name string) *schema { return &schema{Ref: "#/definitions/" + name} }

// schemaOf describes a shape. The pointer is where the result will stand, for
// the keys that refer to one beside them. Null is allowed everywhere.
func schemaOf(s *shape.Shape, pointer string) *schema {
	switch {
	case s.Warning != "":
		return &schema{Description: "This key " + s.Warning + "."}
	case s.Refusal != "":
		return &schema{Description: "Refused: " + s.Refusal, Not: &schema{}}
	}
	var choices []func(pointer string) *schema
	add := func(applies bool, choice func(pointer string) *schema) {
		if applies {
			choices = append(choices, choice)
		}
	}
	add(s.Text, func(string) *schema { return definition("text") })
	add(s.Boolean, func(string) *schema { return definition("boolean") })
	add(s.Number, func(string) *schema { return definition("number") })
	add(s.Words != nil, func(string) *schema {
		words := &schema{}
		for _, word := range s.Words {
			if word == "true" || word == "false" {
				words.Enum = append(words.Enum, json.RawMessage(word))
			}
			words.Enum = append(words.Enum, asJSON(word))
		}
		words.Enum = append(words.Enum, json.RawMessage("null"))
		return words
	})
	add(s.Item != nil, func(pointer string) *schema {
		return &schema{Type: []string{"array", "null"}, Items: schemaOf(s.Item, pointer+"/items")}
	})
	add(s.Entry != nil, func(pointer string) *schema {
		return &schema{Type: []string{"object", "null"}, Others: asJSON(schemaOf(s.Entry, pointer+"/additionalProperties"))}
	})
	add(s.Keys != nil, func(pointer string) *schema { return objectSchema(s.Keys, pointer) })
	if len(choices) == 1 {
		return choices[0](pointer)
	}
	all := &schema{}
	for i, choice := range choices {
		all.AnyOf = append(all.AnyOf, choice(pointer+"/anyOf/"+string(asJSON(i))))
	}
	return all
}

func objectSchema(k shape.Keys, pointer string) *schema {
	o := &schema{Type: []string{"object", "null"}, Properties: map[string]*schema{}, Patterns: map[string]*schema{}, Others: asJSON(false)}
	for name, s := range k {
		if s.SameAs != "" {
			o.Properties[name] = &schema{Ref: pointer + "/properties/" + s.SameAs}
		} else {
			o.Properties[name] = schemaOf(s, pointer+"/properties/"+name)
		}
		if strings.Contains(name, "_") {
			o.Patterns["^"+strings.ReplaceAll(name, "_", "[-_]")+"$"] = &schema{Ref: pointer + "/properties/" + name}
		}
	}
	return o
}

func documentSchema() []byte {
	top := schemaOf(documentShape(modules()), "#")
	top.Dialect, top.Title = "http://json-schema.org/draft-07/schema#", "cloud-config for textar-agent"
	top.Description = "Generated from the agent's table of modules. It knows the keys and their types; `textar-agent check` also checks the values."
	top.Definitions = map[string]*schema{
		"text":   {Type: []string{"string", "number", "boolean", "null"}},
		"number": {Type: []string{"integer", "string", "null"}, Pattern: "^[-+]?[0-9][0-9a-fA-Fxo_]*$"},
		"boolean": {AnyOf: []*schema{
			{Type: []string{"boolean", "null"}},
			{Type: []string{"string"}, Pattern: "^([Yy]es|YES|[Nn]o|NO|[Oo]n|ON|[Oo]ff|OFF|[Tt]rue|TRUE|[Ff]alse|FALSE|0|1)$"}, //nolint:misspell // a pattern
			{Enum: []json.RawMessage{asJSON(0), asJSON(1)}},
		}},
	}
	data, _ := json.MarshalIndent(top, "", " ")
	return append(data, '\n')
}

func TestSchemaIsCurrent(t *testing.T) {
	if *updateSchema {
		if err := os.WriteFile(schemaPath, documentSchema(), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	stored, err := os.ReadFile(schemaPath)
	if err != nil || strings.ReplaceAll(string(stored), "\r\n", "\n") != string(documentSchema()) {
		t.Errorf("the schema is not that of the module table (%v); run go test ./handlers/cloudconfig -run Schema -update-schema", err)
	}
}

// fitsSchema returns a test of documents, by a validator that is not ours.
func fitsSchema(t *testing.T) func(doc string) error {
	compiled, err := jsonschema.NewCompiler().Compile(schemaPath)
	if err != nil {
		t.Fatal(err)
	}
	return func(doc string) error {
		var instance any
		if err := yaml.Unmarshal([]byte(doc), &instance); err != nil {
			return err
		}
		return compiled.Validate(instance)
	}
}

func TestSchemaTellsGoodFromBad(t *testing.T) {
	fits := fitsSchema(t)
	for doc, want := range map[string]bool{
		"runcmd:\npackages: [a, [b, 1.10], {snap: [c]}]\napt_update: yes\nmerge_how: a":  true,
		"users: [default, {name: a, ssh-authorized-keys: [k], lock-passwd: no, uid: 5}]": true,
		"write-files: [{path: /a, permissions: '0644', source: {uri: 'https://a'}}]":     true,
		"apt: {sources: {a: {source: b}}}\npower_state: {mode: reboot, delay: +5}":       true,
		"fdqn: a":                            false,
		"users: [{name: a, shel: b}]":        false,
		"users: [{name: a, lock-passwd: b}]": false,
		"runcmd: [{echo a: b}]":              false,
		"apt_update: perhaps":                false,
		"power_state: {mode: sleep}":         false,
		"puppet: {}":                         false,
	} {
		if err := fits(doc); (err == nil) != want {
			t.Errorf("%q: %v", doc, err)
		}
	}
}

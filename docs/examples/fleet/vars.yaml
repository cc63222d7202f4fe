#textar-vars
role: {one_of: [server, agent], default: agent}
join: {type: ip, optional: true} # the server's address, which an agent needs
site: {pattern: '[a-z]{3}[0-9]'}

% Writes the octave-*.mat files beside this one (GNU Octave 7.3). Run it in this folder.
G = reshape(1:6, 2, 3).' * (1 + 2i);
users = single(reshape(1:6, 3, 2).' * 1i);
eve = [7; 8; 9];
title = 'unrelated'; runs = {1, 'two'}; flags = [true false]; thin = sparse(2, 2); list = struct('a', {1, 2});
save('-v6', 'octave-v6.mat', 'title', 'G', 'runs', 'users', 'flags', 'thin', 'list', 'eve');
lab.notes = runs; lab.csi.g = G; lab.csi.empty = []; lab.csi.USERS = users; lab.csi.Eve = int16(eve.');
save('-v7', 'octave-v7-struct.mat', 'title', 'lab', 'flags');
